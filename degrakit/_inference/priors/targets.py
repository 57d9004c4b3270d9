"""The parameters that have priors, on scales where their likelihood is close to normal."""

import numpy as np

from ..._core.fit import Fit
from ..._numerics import Array
from ..._numerics.delta import delta_variance
from ..._panel.encoding import Encoding
from ..quantities import all_parameters
from .laws import Priors, is_distribution, spread


class Targets:
    """Calling it gives a fit's working values.

    That of a positive parameter is log √(value² + shift²): a logarithm when it is large, and smooth in a variance
    at 0, where the mode of a standard deviation may lie.
    """

    def __init__(self, fit: Fit, covariance: Array, encoding: Encoding, priors: Priors) -> None:
        self.encoding, self.names, self.priors = encoding, list(priors), list(priors.values())
        kinds = np.array([all_parameters(fit, encoding)[name].kind for name in priors])
        self.logged = (kinds == "positive") | (kinds == "inverse")
        self.sizes = np.array([spread(one) if is_distribution(one) else 0.0 for one in self.priors])
        self.medians = np.array([one.median() if is_distribution(one) else one for one in self.priors])
        self.shift = np.zeros(len(kinds))
        if (shifted := (kinds == "positive") & (self.sizes > 0)).any():
            errors = np.sqrt(delta_variance(lambda x: self.stated(fit.moved(x)), fit.vector, covariance, 1.0))
            self.shift = np.where(shifted, np.fmin(errors, self.sizes) / 2, 0.0)

    def __call__(self, fit: Fit) -> Array:
        return self.work(self.stated(fit))

    def stated(self, fit: Fit) -> Array:
        """As in ``params_``."""
        found = all_parameters(fit, self.encoding)
        return np.array([found[name].value for name in self.names])

    def work(self, values: Array) -> Array:
        return np.where(self.logged, np.log(np.hypot(np.maximum(values, 1e-300), self.shift)), values)

    def values(self, work: Array) -> Array:
        """The inverse of ``work``."""
        size = np.exp(work)
        return np.where(self.logged, size * np.sqrt(np.maximum(1 - (self.shift / size) ** 2, 1e-300)), work)

    def ranges(self) -> Array:
        """(2, k) The ends of each prior's support, drawn in to where its density is positive and finite."""
        ends = np.transpose([one.support() if is_distribution(one) else (one, one) for one in self.priors])
        return self.work(ends + np.outer([1e-6, -1e-6], self.sizes))

    def spreads(self) -> Array:
        """Roughly the standard deviation of each prior on the working scale; 0 for a number."""
        return self.sizes / np.where(self.logged, np.maximum(self.medians, self.sizes), 1.0)

    def log_priors(self, work: Array) -> Array:
        """The log-densities of the parameters themselves, and not of their working values."""
        pairs = zip(self.priors, self.values(work), strict=True)
        return np.array([one.logpdf(value) if is_distribution(one) else 0.0 for one, value in pairs])
