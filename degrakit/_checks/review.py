"""Every finding that a new fit raises, gathered in one pass."""

from typing import Any

import numpy as np

from .._core.fit import Fit
from .._core.life import Condition, read_level
from .._findings import Finding, caution, note
from .._panel.training import Training
from .crossings import review_crossings
from .pattern import review_pattern
from .recovery import review_recovery
from .threshold import review_reach, review_threshold

_FEW_UNITS = 4  # below this, a variance has under three degrees of freedom


def review_fit(training: Training, fit: Fit, threshold: Any, max_iter: int) -> list[Finding]:
    """Those of the search, the readings, the family, the sample, the shape and the life, in that order."""
    panel, findings = training.panel, []
    if not fit.converged:
        cause = (
            "raise max_iter, or try a simpler shape"
            if fit.n_iter >= max_iter
            else "the search stalled, as when the readings cannot pin the shape down. Try a simpler one"
        )
        findings.append(
            caution("not_converged", f"The fit did not converge in {fit.n_iter} iterations: {cause}.")
        )
    findings += [*training.findings, *fit.findings(panel)]
    if fit.sample_size(panel) < _FEW_UNITS:
        findings.append(note("few_units", f"The spread between units rests on only {panel.n_units} of them."))
    findings += review_recovery(fit, training) + review_pattern(fit, panel)
    unanswerable = len(fit.beta) and callable(threshold) and fit.refuses_moving_threshold()
    if threshold is not None and not unanswerable:
        condition = Condition(read_level(threshold, training.encoding, fit), np.zeros(len(fit.beta)))
        # With covariates, the doubts about a threshold wait for the use condition.
        if not len(fit.beta):
            findings += review_threshold(fit, condition, training.encoding)
        findings += review_reach(condition, panel) + review_crossings(fit, panel, condition)
    return findings
