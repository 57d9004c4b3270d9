"""The estimator of the inverse Gaussian process."""

from dataclasses import dataclass

from ..inverse_gaussian import InverseGaussian
from ..steps import Steps
from .base import RisingModel


@dataclass(kw_only=True, eq=False, repr=False)
class InverseGaussianRE(RisingModel):
    """An inverse Gaussian process whose rate varies between units, for paths that never fall.

    Given a unit's ν, the change over a time in which Λ rises by λ is inverse Gaussian with mean λ/ν and
    shape λ²/σ². Between units, ν is N(1, θσ²).

    Parameters
    ----------
    {shared_parameters}
    {process_parameters}
    {resolution_parameter}

    Attributes
    ----------
    {shared_attributes}
    {process_attributes}
    resolution_ : float
        The resolution used; 0 if readings were taken as exact.

    Examples
    --------
    >>> from degrakit import InverseGaussianRE
    >>> from degrakit.datasets import make_inverse_gaussian
    >>> X, y, truth = make_inverse_gaussian(40, random_state=0)
    >>> b10 = InverseGaussianRE(threshold=10).fit(X, y).percentile_(0.1)
    """

    def _process(self, steps: Steps, warm: bool) -> InverseGaussian:
        return InverseGaussian(resolution=self._resolution(steps, warm))
