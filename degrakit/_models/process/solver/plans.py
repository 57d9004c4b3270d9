"""Carry out searches that each need a series of maxima, finding those of one form together."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from typing import TypeAlias

import numpy as np

from ..likelihood.model import Estimate
from ..likelihood.steps import Steps
from .newton import Stopping, by_form, solve_each

Plan: TypeAlias = Generator[tuple[Estimate, float], Estimate, Estimate]
"""It yields the start and goal of each maximum that it needs, is sent that maximum, and returns its choice."""


def carry_out(steps: Steps, plans: Sequence[Plan], stopping: Stopping) -> list[Estimate]:
    """What the plan of each sample of the steps returns."""
    waiting = {at: next(plan) for at, plan in enumerate(plans)}
    chosen: dict[int, Estimate] = {}
    while waiting:
        # The commonest form goes first, and meanwhile the rarer ones gather.
        group = max(by_form((at, start) for at, (start, _) in waiting.items()), key=len)
        starts, goals = zip(*map(waiting.pop, group), strict=True)
        maxima = solve_each(steps.take(np.array(group)), starts, stopping, np.array(goals))
        for at, maximum in zip(group, maxima, strict=True):
            try:
                waiting[at] = plans[at].send(maximum)
            except StopIteration as end:
                chosen[at] = end.value
    return [chosen[at] for at in range(len(plans))]
