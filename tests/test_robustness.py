"""A slice of benchmarks.robustness: laboratory-like panels through every public result."""

import numpy as np
import pytest

from benchmarks.designs import DESIGNS
from benchmarks.laboratory import draw, refutes
from benchmarks.robustness import Outcome, try_model, try_panel

NO_NOISE = 78  # exact lines, from which WienerRE takes a B10 before the first reading
OPEN_CURVE = 3214  # three readings on a plateau, which leave the frailties undetermined
NO_STEPS = 5350  # noisy, and the units that still work have one reading each
FOLLOWED_UNIT = 3047  # five steps a unit, so that a spline can pass through one unit's
AT_ONCE = 3714  # a B10 of all but 0, and an outlier at a second reading


@pytest.mark.parametrize("seed", [*range(1, 11), NO_NOISE])
def test_no_model_has_a_fault(seed):
    outcomes = try_panel(seed, [*DESIGNS, "Bootstrap"])
    assert [(one.model, one.faults) for one in outcomes if one.faults] == []
    assert not any(one.codes or one.refused for one in outcomes if one.well_specified)


@pytest.mark.parametrize(("seed", "name"), [(2, "AutoModel"), (3, "AutoModel"), (OPEN_CURVE, "SemorFrailty")])
def test_the_blend_and_a_fit_with_vast_errors_have_no_fault(seed, name):
    assert try_model(name, seed).faults == []


@pytest.mark.parametrize(("seed", "name"), [(FOLLOWED_UNIT, "WienerRE"), (AT_ONCE, "NLMEMaximumLikelihood")])
def test_a_b10_before_any_wear_is_avoided_or_contradicted(seed, name):
    assert try_model(name, seed).faults == []


def test_noisy_units_with_no_step_yet_have_a_remaining_life():
    assert try_model("WienerRE", NO_STEPS).faults == []


def test_the_readings_refute_a_b10_on_either_side():
    sample = draw(NO_NOISE)._replace(threshold=2.5)
    assert "no unit was more than" in refutes(sample, 1.0)
    assert "had failed before" in refutes(sample, 900.0)
    assert refutes(sample, 300.0) is None


@pytest.mark.parametrize("slip", [lambda: np.empty(0).max(), lambda: np.log(np.zeros(1))])
def test_a_raw_error_or_warning_is_a_fault(slip):
    outcome = Outcome(0, "", "", well_specified=False)
    with outcome.watching("step"):
        slip()
    assert [kind for kind, _ in outcome.faults] == ["raw error"]
