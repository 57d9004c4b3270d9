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

    That of a positive parameter is log(valueᵏ + shiftᵏ)/k: a logarithm when it is large, and straight in the fit's
    vector at 0, where its mode may lie. So k is 2 for the root of a variance, and else 1.
    """

    def __init__(self, fit: Fit, covariance: Array, encoding: Encoding, priors: Priors) -> None:
        self.encoding, self.names, self.priors = encoding, list(priors), list(priors.values())
        kinds = np.array([all_parameters(fit, encoding)[name].kind for name in priors])
        self.logged = (kinds == "positive") | (kinds == "inverse")
        self.sizes = np.array([spread(one) if is_distribution(one) else 0.0 for one in self.priors])
        self.medians = np.array([one.median() if is_distribution(one) else one for one in self.priors])
        self.shift, self.power = np.zeros(len(kinds)), np.ones(len(kinds))
        if (shifted := (kinds == "positive") & (self.sizes > 0)).any():
            near, far = (
                np.sqrt(delta_variance(lambda x: self.stated(fit.moved(x)), fit.vector, covariance, step))
                for step in (1.0, 4.0)
            )
            self.shift = np.where(shifted, np.fmin(near, self.sizes) / 2, 0.0)
            self.power = np.where(shifted & (far < 0.99 * near), 2.0, 1.0)

    def __call__(self, fit: Fit) -> Array:
        return self.work(self.stated(fit))

    def stated(self, fit: Fit) -> Array:
        """As in ``params_``."""
        found = all_parameters(fit, self.encoding)
        return np.array([found[name].value for name in self.names])

    def work(self, values: Array) -> Array:
        logs = np.logaddexp(self.power * np.log(np.maximum(values, 1e-300)), self.power * np.log(self.shift))
        return np.where(self.logged, logs / self.power, values)

    def values(self, work: Array) -> Array:
        """The inverse of ``work``."""
        share = np.maximum(1 - (self.shift / np.exp(work)) ** self.power, 1e-100)
        return np.where(self.logged, np.exp(work) * share ** (1 / self.power), work)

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
