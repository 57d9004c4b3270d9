"""The findings of a blend. Doubt that its limits already carry is a note."""

from typing import Any

import numpy as np

from .._checks.threshold import review_threshold
from .._core.life import Condition, read_level
from .._findings import Finding, caution, note
from .blend import Blend

# No other view of the shape answers these, which are about the threshold and the law of the stress.
_NOT_OF_SHAPE = ("failed_before_reading", "stress_misfit")
_BEYOND = 1.5  # times the test, within which the shape hardly matters
_CHECKED = 10.0  # times the test, which is as far as the backtest tries the limits


def review_blend(blend: Blend, threshold: Any) -> tuple[Finding, ...]:
    """The findings of the heaviest model, restated for the blend."""
    best = blend.models[blend.weights.index[0]]
    own: list[Finding] = []
    mixed: list[Finding] = []
    if threshold is not None and not len(blend.fit.beta):
        condition = Condition(read_level(threshold, blend.encoding, blend.fit), np.zeros(0))
        own, mixed = (
            review_threshold(life, condition, blend.encoding) for life in (best.fit, blend.life(condition))
        )

    def restated(one: Finding) -> Finding:
        as_it_is = one.severity == "note" or one in best.training.findings or one.code in _NOT_OF_SHAPE
        if as_it_is or len(blend.weights) == 1:
            return one
        return one._replace(
            severity="note", message=f"The other views in the blend allow for this: {one.message}"
        )

    return (*(restated(one) for one in best.findings if one not in own), *mixed)


@np.errstate(all="ignore")
def review_distance(blend: Blend, condition: Condition) -> list[Finding]:
    """How far B10 lies beyond the most aged unit of the test."""
    b10 = condition.quantile(blend.life(condition), np.array([0.1]))[0]
    reach = b10 / blend.fit.time_covered(blend.panel, condition.stress)
    if not _BEYOND < reach < np.inf:
        return []
    allowed = ", once the stress is allowed for" if len(condition.stress) else ""
    fact = f"B10 is {float(f'{reach:.2g}'):,g} times as long as the test{allowed}. The limits widen with that, but"
    if reach <= _CHECKED:
        return [note("beyond_test", f"{fact} no readings foretell a knee that comes after them.")]
    remedy = "Test for longer or at a higher stress, or name the shape that the physics gives."
    return [caution("beyond_test", f"{fact} have been checked only to {_CHECKED:g} times. {remedy}")]
