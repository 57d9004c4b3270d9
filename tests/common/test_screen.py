"""False readings and replaced parts are named by every model, before any fit or refusal."""

import warnings

import numpy as np
import pandas as pd
import pytest

from degrakit import AutoModel, Bootstrap, GammaRE, NLMELeastSquares, NLMEMaximumLikelihood, WienerRE
from degrakit._panel.table import Layout
from degrakit._panel.training import Settings, read_training
from degrakit.exceptions import DataError, ModelFitWarning

pytestmark = pytest.mark.filterwarnings("ignore::degrakit.exceptions.ExtrapolationWarning")


def table(Y, time):
    time = np.broadcast_to(time, Y.shape)
    return pd.DataFrame({"unit": np.repeat(np.arange(len(Y)), Y.shape[1]), "time": time.ravel()}), Y.ravel()


def cells(sign=-1, n_units=8, n_readings=21, seed=0):
    """Readings that move from 2 by about 0.3 in 600 cycles."""
    rng, time = np.random.default_rng(seed), np.linspace(0, 600, n_readings)
    wear = 0.3 * time / 600 * rng.lognormal(0, 0.15, (n_units, 1))
    return 2 + sign * wear + rng.normal(0, 0.002, wear.shape), time


def screened(Y, time, **settings):
    """The messages of the screen, whether or not the readings are then refused."""
    try:
        return " ".join(
            one.message for one in read_training(*table(Y, time), Settings(Layout(), **settings)).suspects
        )
    except DataError as error:
        return str(error).partition("\n")[0]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("n_readings", [6, 21])
@pytest.mark.parametrize("units", [[2], slice(None)], ids=["one", "all"])
@pytest.mark.parametrize("place", [0, 3, -1])
@pytest.mark.parametrize("code", [0, -999])
def test_a_placeholder_is_named_wherever_it_lies(sign, n_readings, units, place, code):
    Y, time = cells(sign, n_units=4, n_readings=n_readings)
    Y[units, place] = code
    said = screened(Y, time)
    assert f"unit 2 at time {time[place]:g}" in said
    assert said.count(" at time ") == len(Y[units])


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("run", [[0.0] * 5, [1.2, 1.1], [3.1, 2.9, 3.0]])
def test_a_run_of_false_readings_is_named_whole(sign, run):
    Y, time = cells(sign)
    Y[5, 8 : 8 + len(run)] = run
    assert "(" + ", ".join(f"unit 5 at time {t:g}" for t in time[8 : 8 + len(run)]) + ")" in screened(Y, time)


def test_zeros_are_named_in_a_destructive_test():
    Y, time = cells()
    Y = Y.reshape(-1, 1)
    Y[30] = 0
    assert "(unit 30 at time 270)" in screened(Y, np.tile(time, 8)[:, None])


def test_every_model_names_unfinished_readings_and_keeps_them(family):
    Y, time = cells(n_readings=9)
    Y[:, -1] *= np.linspace(0.3, 0.8, 8)
    with pytest.warns(
        Warning, match=r"jump toward failure in one step \(unit 0 at time 600.*If they are real"
    ):
        model = family().fit(*table(Y, time))
    assert len(model._state().panel.value) == Y.size


@pytest.mark.parametrize(
    ("model", "n_zeros", "refusal"),
    [
        (WienerRE(threshold=1.5), 2, "wrong side"),
        (GammaRE(), 8, "against the trend|no trend"),
        (NLMELeastSquares(response="log"), 1, "needs positive"),
        (NLMELeastSquares(baseline="divide"), 1, "positive first readings"),
        (Bootstrap(WienerRE(response="log")), 3, "needs positive"),
        (AutoModel(threshold=1.5, response="log"), 8, "needs positive"),
    ],
)
def test_a_refusal_starts_with_the_false_readings(model, n_zeros, refusal):
    Y, time = cells(n_readings=61)
    Y[:n_zeros, 0] = 0
    with pytest.raises(DataError, match=rf"(?s)^Some readings lie far .*\(unit 0 at time 0.*({refusal})"):
        model.fit(*table(Y, time))


def test_honest_oddities_pass():
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 21)
    rate, noise = rng.lognormal(0, 0.2, (12, 1)), rng.normal(size=(12, 21))
    long_gap = np.where(time > 0.5, time + 3, time)
    panels = {
        "run-in": (rate * time**0.3 + 0.005 * noise, time),
        "runaway": (rate * np.exp(6 * time) * (1 + 0.01 * noise), time),
        "noise that grows": (rate * np.exp(5 * time + 0.2 * noise), time),
        "coarse gauge": (np.round(3 * rate * time + 0.2 * noise), time),
        "long gap": (rate * long_gap + 0.01 * noise, long_gap),
        "incubation": (np.maximum(rate * time - 0.4, 0), time),
        "lumpy process": (rng.gamma(0.3, size=(12, 21)).cumsum(axis=1), time),
    }
    assert {name: said for name, panel in panels.items() if (said := screened(*panel))} == {}


def test_sound_panels_of_any_size_all_but_never_alarm():
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(100):
        time = np.linspace(0, 1, rng.choice([4, 8, 30]))
        wear = rng.lognormal(0, 0.2, (rng.choice([2, 5, 30]), 1)) * time
        alarms += "Some " in screened(wear + rng.normal(0, rng.uniform(0.005, 0.1), wear.shape), time)
    assert alarms <= 1


KM = np.arange(0, 30001, 2500.0)


def tread(age, sign=-1, life=50000, seed=1):
    return 8 + sign * 6.4 * age / life + np.random.default_rng(seed).normal(0, 0.02, np.shape(age / life))


def fleet(sign=-1):
    return tread(KM, sign, 50000 * np.random.default_rng(0).lognormal(0, 0.15, (12, 1)))


@pytest.mark.parametrize("sign", [1, -1])
def test_fit_names_a_replaced_part_and_tells_it_from_a_repair(sign):
    Y = fleet(sign)
    Y[3], Y[7] = tread(KM % 20000, sign), tread(np.where(KM < 25000, KM, KM - 10000), sign)
    with pytest.warns(ModelFitWarning):
        found = NLMELeastSquares(path="linear").fit(*table(Y, KM)).findings_.set_index("code")["message"]
    assert "(unit 3 at time 20000)" in found["replaced_part"]
    assert "(unit 7 at time 25000)" in found["setback"]


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("baseline", [None, "subtract"])
@pytest.mark.parametrize("fitted_at", [20000, 18700, 11000], ids=["at a reading", "between", "twice"])
@pytest.mark.parametrize(
    "model",
    [NLMEMaximumLikelihood(path="linear"), WienerRE(time_scale="linear", noise=True)],
    ids=["path", "process"],
)
def test_remaining_life_is_that_of_the_new_part(model, fitted_at, baseline, sign):
    with warnings.catch_warnings(action="ignore"):
        model.set_params(threshold=sign * 6.4 + 8 * (baseline is None), baseline=baseline)
        model.fit(*table(fleet(sign), KM))
    age = KM % fitted_at
    X, y = table(np.stack([tread(KM, sign), tread(age, sign)]), KM)
    X["unit"] += 100
    with pytest.warns(ModelFitWarning, match=r"\(unit 101 at time \d+\). Each was taken as a replacement"):
        left = model.remaining_life(X, y)
    unseen = age[age < 2500][-1] * (baseline is not None)
    assert left["time"].tolist() == pytest.approx([30000, 30000])
    assert left["median"].tolist() == pytest.approx([20000, 50000 - age[-1] + unseen], rel=0.06)
    assert left["level"].tolist() == pytest.approx(y[[12, 25]])


@pytest.mark.parametrize(
    ("last", "said"), [(8.0, "taken as one part"), (0.0, "toward failure"), (80.0, "far from")]
)
def test_remaining_life_names_an_odd_last_reading_and_keeps_it(last, said):
    model = NLMELeastSquares(threshold=1.6, path="linear").fit(*table(fleet(), KM))
    with pytest.warns(ModelFitWarning, match=said) as caught:
        left = model.remaining_life(pd.DataFrame({"unit": 0, "time": [32500]}), [last])
    assert "unit 0 at time 32500" in str(caught[0].message)
    assert left["level"].item() == pytest.approx(last, abs=1e-9)


@pytest.mark.parametrize("Y", [[[0, 0.9], [0, 1.0]], [[0, 1, 2], [0, 3, 6]]])
def test_a_few_readings_that_all_rise_show_a_trend(Y):
    training = read_training(*table(np.array(Y), np.arange(len(Y[0]))), Settings(Layout()))
    assert [(one.code, one.severity) for one in training.findings] == [("weak_trend", "note")]


@pytest.mark.parametrize("draw", ["gamma", "wald"])
def test_the_largest_steps_of_many_lumpy_paths_are_no_jumps(draw):
    rng, time = np.random.default_rng(0), np.arange(11.0)
    paths = np.insert(getattr(rng, draw)(1.0, 1.0, (30, 150, 10)), 0, 0.0, axis=2).cumsum(axis=2)
    assert sum(bool(screened(Y, time)) for Y in paths) <= 2
    paths[0, 7, 5:] += 200
    assert "(unit 7 at time 5)" in screened(paths[0], time)
