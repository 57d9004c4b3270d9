import numpy as np
import pandas as pd
import pytest
from sklearn.exceptions import NotFittedError

from degrakit import WienerRE
from degrakit.exceptions import DataError


def put(column, row, value):
    changed = column.astype(object if isinstance(value, str) else float)
    changed.loc[row] = value
    return changed


CASES = {
    "missing column": (
        lambda X, y: (X.rename(columns={"time": "hours"}), y),
        "no column 'time'.*'hours'.*time=",
    ),
    "renamed column": (lambda X, y: (X.add_prefix("remainder__"), y), "verbose_feature_names_out=False"),
    "array with names": (lambda X, y: (X.to_numpy(), y), "unit=0, time=1"),
    "one dimension": (lambda X, y: (X["time"], y), "must be a table"),
    "no rows": (lambda X, y: (X[:0], y[:0]), "no rows"),
    "no y": (lambda X, y: (X, None), "requires y"),
    "two columns of y": (lambda X, y: (X, X), "one column"),
    "text in y": (lambda X, y: (X, put(y, 7, "n.d.")), "y has text.*'n.d.' in row 7"),
    "text in time": (lambda X, y: (X.assign(time=put(X["time"], 3, "2,5")), y), "'time' has text.*row 3"),
    "infinite y": (lambda X, y: (X, put(y, 5, np.inf)), "infinite.*row 5"),
    "infinite time": (
        lambda X, y: (X.assign(time=put(X["time"], 5, np.inf)), y),
        "'time' has an infinite.*row 5",
    ),
    "missing time": (lambda X, y: (X.assign(time=put(X["time"], 5, np.nan)), y), "no time.*row 5"),
    "missing unit": (lambda X, y: (X.assign(unit=put(X["unit"], 5, np.nan)), y), "no unit id.*row 5"),
    "negative time": (lambda X, y: (X.assign(time=X["time"] - 1), y), "negative time.*row 0"),
    "lengths": (lambda X, y: (X, y[1:]), "126 rows but y has 125"),
    "indexes": (lambda X, y: (X, y[::-1]), "different indexes"),
    "all missing": (lambda X, y: (X, y * np.nan), "Every reading in y is missing"),
    "one unit": (lambda X, y: (X[:9], y[:9]), "Too few units"),
    "one time": (lambda X, y: (X[X["time"] == 0], y[X["time"] == 0]), "no trend"),
    "constant": (lambda X, y: (X, y * 0 + 0.1), "no trend"),
    "constant in each unit": (lambda X, y: (X, 0.1 * X["unit"]), "no trend"),
    "noise": (lambda X, y: (X, np.random.default_rng(0).normal(size=len(y))), "no trend"),
    "both ways": (lambda X, y: (X, (y - 2) * (-1) ** X["unit"]), "no trend"),
    "wrong side": (lambda X, y: (X, y + 20), "threshold 12 is on the wrong side.*rise from about 22"),
    "wrong side, falling": (lambda X, y: (X, -y), "wrong side.*fall"),
    "wrong side, no time 0": (lambda X, y: (X[X["time"] > 0], y[X["time"] > 0] + 20), "wrong side"),
}


@pytest.mark.parametrize("case", CASES)
def test_bad_data_get_a_clear_error(family, wear, case):
    spoil, message = CASES[case]
    with pytest.raises(DataError, match=message):
        family(threshold=12).fit(*spoil(*wear()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"direction": "decreasing"}, "readings are increasing"),
        ({"start": 0}, "time-0 readings.*disagree"),
        ({"start": 0, "response": "log"}, "outside the range"),
        ({"baseline": "subtract", "response": "log"}, "needs positive changes.*unit 0 at time 0"),
        ({"covariates": ["volts"]}, "no column 'volts'"),
    ],
)
def test_settings_that_contradict_the_data(wear, options, message):
    with pytest.raises(DataError, match=message):
        WienerRE(**options).fit(*wear())


@pytest.mark.parametrize(
    "options",
    [
        {"threshold": "12"},
        {"threshold": np.nan},
        {"direction": "up"},
        {"response": np.log},
        {"baseline": True},
        {"time_unit": "fortnights"},
        {"max_iter": 0},
        {"tol": -1},
        {"covariates": {"time": "cubic"}},
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(wear, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        WienerRE(**options).fit(*wear())


def test_a_fit_that_raises_leaves_no_stale_answer(wear):
    X, y = wear()
    model = WienerRE(threshold=12).fit(X, y)
    with pytest.raises(DataError):
        model.fit(X, y * 0)
    with pytest.raises(NotFittedError):
        model.percentile_(0.1)
    assert not hasattr(model, "params_")
    assert not hasattr(model, "n_units_")


def test_life_needs_a_threshold_on_the_right_side(wear):
    model = WienerRE().fit(*wear())
    with pytest.raises(DataError, match="threshold="):
        model.percentile_(0.1)
    with pytest.raises(DataError, match="wrong side"):
        model.reliability_(1.0, threshold=1)
    with pytest.raises(DataError, match="covariates"):
        model.reliability_(1.0, threshold=12, at={"temp_c": 50})


def test_ids_reused_between_stress_groups_are_caught(wear):
    X, y = wear()
    X = X.assign(unit=X["unit"] % 7, temp_c=np.where(X["unit"] < 7, 80, 120))
    with pytest.raises(DataError, match="two stresses at one time"):
        WienerRE(covariates={"temp_c": "arrhenius"}).fit(X, y)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        (lambda unit: {"a": 0 * unit + 5}, "one value only"),
        (lambda unit: {"a": unit % 2, "b": 3 * (unit % 2)}, "vary together"),
        (lambda unit: {"a": put(unit, 4, "?")}, "'a' has text.*row 4"),
        (lambda unit: {"a": put(unit, 4, np.nan)}, "'a' has no value.*row 4"),
    ],
)
def test_covariates_that_cannot_be_used(wear, columns, message):
    X, y = wear()
    added = pd.DataFrame(columns(X["unit"]))
    with pytest.raises(DataError, match=message):
        WienerRE(covariates=list(added)).fit(X.join(added), y)


def test_columns_picked_by_position_must_stay_in_place(wear):
    X, y = wear()
    model = WienerRE(unit=0, time=1, time_scale="power").fit(X, y)
    for moved in (X[["time", "unit"]], np.column_stack([y, X])):
        with pytest.raises(DataError, match="by position"):
            model.predict(moved)
