import numpy as np
import pytest

from degrakit.datasets import make_fatigue, make_resistor

SIMULATORS = [
    (make_resistor, {}),
    (make_fatigue, {}),
    (make_fatigue, {"sd": (0.7, 0.3), "correlation": -0.5}),
]


@pytest.mark.parametrize(("make", "options"), SIMULATORS)
def test_the_lifetime_is_that_of_the_paths(make, options):
    p = np.array([0.05, 0.3, 0.7])
    times = make(1, **options)[2].ppf(p)
    X, y, _ = make(20000, times=times, noise=0, random_state=0, **options)
    sound = (y < (0.02 if make is make_resistor else 1.6)).groupby(X["time"]).sum()
    np.testing.assert_allclose(1 - sound / 20000, p, atol=0.012)


def test_the_true_percentiles_are_those_of_the_papers_tables_2_and_5():
    np.testing.assert_allclose(make_resistor()[2].ppf([0.05, 0.5]), [12.18, 288.38], rtol=0.002)
    np.testing.assert_allclose(make_fatigue()[2].cdf([0.1, 0.13, 0.19]), [0.2383, 0.5539, 0.8703], atol=0.015)


def test_units_leave_on_failure_and_seeds_repeat():
    X, y, _ = make_fatigue(200, leave_on_failure=True, random_state=0)
    assert (y >= 1.6).groupby(X["unit"]).sum().max() == 1
    assert y.equals(make_fatigue(200, leave_on_failure=True, random_state=0)[1])


@pytest.mark.parametrize(
    "options", [{"n_units": 0}, {"noise": -1}, {"threshold": 0}, {"times": [-1, 1]}], ids=str
)
@pytest.mark.parametrize("make", [make_resistor, make_fatigue])
def test_bad_arguments_are_named(make, options):
    with pytest.raises(ValueError, match=next(iter(options))):
        make(**options)
