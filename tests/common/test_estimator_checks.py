"""scikit-learn's estimator checks. docs/scikit-learn.md lists the same exceptions."""

from pathlib import Path

import numpy as np
import pytest
from sklearn.utils.estimator_checks import estimator_checks_generator

import degrakit
from degrakit.exceptions import DataError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

# These want scikit-learn's wording for an error that we raise in our own.
WORDING = {
    "check_complex_data",
    "check_estimators_empty_data_messages",
    "check_estimators_nan_inf",
    "check_fit2d_1feature",
    "check_fit2d_1sample",
    "check_fit2d_predict1d",
    "check_n_features_in_after_fitting",
}
# These want an error or a warning for input that we accept.
ACCEPTED = {"check_dtype_object", "check_supervised_y_2d"}
# These fit random numbers, which have negative times or no trend. They pass through the adapter.
NOT_A_PANEL = {
    "check_dict_unchanged",
    "check_dont_overwrite_parameters",
    "check_estimators_dtypes",
    "check_estimators_fit_returns_self",
    "check_estimators_overwrite_params",
    "check_estimators_pickle",
    "check_f_contiguous_array_estimator",
    "check_fit_check_is_fitted",
    "check_fit_idempotent",
    "check_fit_score_takes_y",
    "check_methods_sample_order_invariance",
    "check_methods_subset_invariance",
    "check_n_features_in",
    "check_pipeline_consistency",
    "check_positive_only_tag_during_fit",
    "check_readonly_memmap_input",
    "check_regressor_data_not_an_array",
    "check_regressors_int",
    "check_regressors_no_decision_function",
    "check_regressors_train",
}
# The iris data happen to have a trend, but they reverse.
ON_IRIS = "check_non_transformer_estimators_n_iter"


def as_panel(X, y=None):
    """Random rows as readings of three units, each row by itself. Anything else is left for the model to judge."""
    try:
        rows = np.asarray(X).astype(float, casting="same_kind")
        code = np.abs(np.round(rows, 3) @ np.sqrt(np.arange(2, rows.shape[1] + 2)))
        assert np.isfinite(rows).all() and rows.shape[1] > 1
    except (TypeError, ValueError, IndexError, AssertionError):
        return X, y
    rows[:, 0], rows[:, 1] = np.floor(code * 1e3 % 3), 0.1 + code % 1
    if (
        y is None
        or np.shape(np.asarray(y))[:1] != code.shape
        or not np.isfinite(np.asarray(y, dtype=float)).all()
    ):
        return rows, y
    wear = (1 + 0.2 * rows[:, 0]) * (rows[:, 1] + 0.02 * np.sin(40 * rows[:, 1] + rows[:, 0]))
    return rows, wear.reshape(np.shape(np.asarray(y)))


class Adapter:
    def fit(self, X, y):
        return super().fit(*as_panel(X, y))

    def predict(self, X):
        return super().predict(as_panel(X)[0])

    def score(self, X, y):
        return super().score(*as_panel(X, y))


SHAPES = {
    "WienerRE": {"time_scale": "linear"},
    "GammaRE": {"time_scale": "linear"},
    "InverseGaussianRE": {"time_scale": "linear"},
    "NLMELeastSquares": {"path": "linear"},
    "NLMEMaximumLikelihood": {"path": "linear"},
    "SemorFrailty": {"n_knots": 0},
}
COLUMNS = {"unit": 0, "time": 1}


def build(name, adapted):
    cls = getattr(degrakit, name)
    if adapted:
        cls = globals().setdefault(
            name, type(name, (Adapter, cls), {"__module__": __name__})
        )  # pickle looks it up here
    inner = degrakit.WienerRE(time_scale="linear", **COLUMNS)
    if name == "Bootstrap":
        return cls(inner, n_resamples=2, random_state=0)
    return cls(**COLUMNS, **({"candidates": [inner]} if name == "AutoModel" else SHAPES[name]))


def failures(estimator):
    found = {}
    for instance, check in estimator_checks_generator(estimator):
        name = getattr(check, "func", check).__name__
        try:
            if name != "check_array_api_input":
                check(instance)
        except Exception as error:
            found[name] = error
    return found


@pytest.fixture(params=[*SHAPES, "Bootstrap", "AutoModel"])
def name(request):
    return request.param


def test_on_panels_only_the_stated_checks_fail(name):
    found = failures(build(name, adapted=True))
    assert set(found) == WORDING | ACCEPTED, {
        key: found.get(key) for key in set(found) ^ (WORDING | ACCEPTED)
    }


def test_on_random_numbers_the_other_failures_are_refusals(name):
    found = failures(build(name, adapted=False))
    reversals = {ON_IRIS} if name in ("GammaRE", "InverseGaussianRE") else set()
    assert set(found) == WORDING | ACCEPTED | NOT_A_PANEL | reversals
    assert [key for key, error in found.items() if not isinstance(error.__cause__ or error, DataError)] == []


def test_the_manual_names_every_check_that_cannot_apply():
    page = (Path(__file__).parents[2] / "docs" / "scikit-learn.md").read_text(encoding="utf-8")
    assert [name for name in WORDING | ACCEPTED | NOT_A_PANEL | {ON_IRIS} if f"`{name}`" not in page] == []
