import pickle

import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.compose import ColumnTransformer
from sklearn.model_selection import GridSearchCV, cross_validate, validation_curve
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sklearn.utils import estimator_html_repr

from degrakit import AutoModel, Bootstrap, GammaRE, WienerRE, percentile, reliability
from degrakit.datasets import make_wiener
from degrakit.exceptions import DataError, ModelFitWarning
from degrakit.model_selection import ForecastSplit, UnitKFold

pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")


def test_clone_pickle_and_notebook_display(family, wear):
    model = family(threshold=12)
    assert repr(model) == f"{family.__name__}(threshold=12)"
    assert "Not fitted" in estimator_html_repr(model)
    model.fit(*wear())
    assert "Not fitted" not in estimator_html_repr(model)
    assert pickle.loads(pickle.dumps(model)).percentile_(0.1) == model.percentile_(0.1)
    assert clone(model).get_params() == model.get_params()
    assert not hasattr(clone(model), "params_")


@pytest.mark.parametrize(
    "wrapper",
    [Bootstrap(GammaRE(threshold=12), n_resamples=3), AutoModel(threshold=12, candidates=[GammaRE()])],
    ids=["Bootstrap", "AutoModel"],
)
def test_meta_estimators_behave_as_models(wrapper, wear):
    X, y = wear()
    assert "Not fitted" in estimator_html_repr(wrapper)
    fitted = clone(wrapper).fit(X, y)
    assert "Not fitted" not in estimator_html_repr(fitted)
    assert percentile(pickle.loads(pickle.dumps(fitted)), 0.1) == GammaRE(threshold=12).fit(X, y).percentile_(
        0.1
    )
    scores = [
        cross_validate(one, X, y, cv=UnitKFold(2))["test_score"] for one in (wrapper, GammaRE(threshold=12))
    ]
    np.testing.assert_allclose(*scores)


def test_searches_and_cross_validation(family, wear):
    X, y = wear()
    grid = {"model__response": ["identity", "sqrt"]}
    pipeline = Pipeline([("same", FunctionTransformer()), ("model", family(threshold=12))])
    search = GridSearchCV(pipeline, grid, cv=UnitKFold(2), error_score="raise").fit(X, y)
    best = family(threshold=12, response=search.best_params_["model__response"]).fit(X, y)
    assert reliability(search, 9.0) == best.reliability_(9.0)
    _, held_out = validation_curve(
        family(), X, y, param_name="response", param_range=["identity"], cv=UnitKFold(2)
    )
    assert held_out.mean() == pytest.approx(search.cv_results_["mean_test_score"][0])
    assert np.isfinite(
        cross_validate(family(), X, y, cv=ForecastSplit(), error_score="raise")["test_score"]
    ).all()


def test_workers_give_the_serial_scores(wear):
    scores = [
        cross_validate(GammaRE(), *wear(), cv=UnitKFold(2), n_jobs=jobs)["test_score"] for jobs in (1, 2)
    ]
    np.testing.assert_allclose(*scores)


def test_plain_folds_that_cut_units_are_noticed(wear):
    with pytest.warns(ModelFitWarning, match="cuts through units"):
        cross_validate(WienerRE(time_scale="power"), *wear(), cv=5)


def test_a_use_condition_passes_through_earlier_steps(family, wear):
    X, y = wear(n_units=18)
    X = X.assign(volts=1.0 + X["unit"] % 3, note="spare")
    X["time"] /= np.exp(0.3 * X["volts"])
    scale = ColumnTransformer(
        [("scale", StandardScaler(), ["volts"])], remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = (
        make_pipeline(scale, family(threshold=12, covariates=["volts"]))
        .set_output(transform="pandas")
        .fit(X, y)
    )
    direct = family(threshold=12, covariates=["volts"]).fit(X, y).percentile_(0.1, at={"volts": 0.5})
    assert percentile(pipeline, 0.1, at={"volts": 0.5}) == pytest.approx(direct, rel=1e-4)
    with pytest.raises(DataError, match="volts"):
        percentile(pipeline, 0.1)


def test_a_covariate_made_from_other_columns_needs_them_all(wear):
    X, y = wear()
    X = X.assign(volts=1.0 + X["unit"] % 2, amps=1.0 + X["unit"] % 3)
    power = FunctionTransformer(lambda T: T.assign(watts=T["volts"] * T["amps"]))
    pipeline = make_pipeline(power, GammaRE(threshold=12, covariates={"watts": "log"})).fit(X, y)
    assert percentile(pipeline, 0.1, at=pd.Series({"volts": 2, "amps": 3})) == pipeline[-1].percentile_(
        0.1, at={"watts": 6}
    )
    with pytest.raises(DataError, match=r"none for \['amps'\]"):
        percentile(pipeline, 0.1, at={"volts": 2})


def test_a_doubt_of_auto_model_is_heard_through_whatever_holds_it():
    """With scatter this heavy, a straight and a bent path fit alike, and part far beyond the readings."""
    X, y, _ = make_wiener(12, power=1.1, sigma=1.0, theta=0.01, random_state=0)
    auto = AutoModel(
        candidates=[WienerRE(time_scale=shape, noise=False) for shape in ("linear", "exponential")],
        combine="best",
    )
    for holder in (make_pipeline(auto), Bootstrap(auto, n_resamples=9, random_state=0)):
        holder.fit(X, y)
        with pytest.warns(ModelFitWarning, match="disagree"):
            percentile(holder, 0.1, threshold=500)
    with pytest.warns(ModelFitWarning, match="disagree"):
        holder.percentile_interval(0.1, confidence=0.8, threshold=500)
