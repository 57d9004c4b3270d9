"""Every finding that a new fit raises, gathered in one pass."""

from typing import Any

from .._core.fit import Fit
from .._core.life import Condition, read_level
from .._findings import Finding, caution
from .._panel.training import Training
from .crossings import review_crossings
from .threshold import review_threshold

_FEW_UNITS = 4  # below this, a variance has under three degrees of freedom


def review_fit(training: Training, fit: Fit, threshold: Any) -> list[Finding]:
    """Those of the search, the readings, the family, the sample and the life, in that order."""
    panel, findings = training.panel, []
    if not fit.converged:
        message = (
            f"The fit did not converge in {fit.n_iter} iterations: raise max_iter, or try a simpler shape."
        )
        findings.append(caution("not_converged", message))
    findings += [*training.findings, *fit.findings(panel)]
    if fit.sample_size(panel) < _FEW_UNITS:
        findings.append(
            caution("few_units", f"The spread between units rests on only {panel.n_units} of them.")
        )
    if threshold is not None and not len(fit.beta):
        condition = Condition(read_level(threshold, training.encoding, fit), fit.beta)
        findings += review_threshold(fit, condition, training.encoding) + review_crossings(
            fit, panel, condition
        )
    return findings
