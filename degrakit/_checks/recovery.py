"""Whether a fit follows readings that improved before they turned toward failure."""

import numpy as np

from .._core.fit import Fit
from .._findings import Finding, contradicted
from .._panel.training import Training


def review_recovery(fit: Fit, training: Training) -> list[Finding]:
    """A curve that only worsens cannot stand for units that have gained more than they have since lost."""
    if not any(one.code == "early_recovery" for one in training.findings):
        return []
    panel = training.panel.spaced(200)
    steps, fitted = (np.delete(panel.steps(one), panel.first) for one in (panel.value, fit.mean_path(panel)))
    if steps.sum() >= 0 or (fitted < 0).any():
        return []
    message = (
        "The units are still in better shape than when first read, but this model can only have them worsen, so it "
        'misjudges their pace. Use path="run_in" or AutoModel, or leave out the readings before the turn.'
    )
    return [contradicted("recovery_ignored", message)]
