"""The estimator of the inverse Gaussian process."""

from dataclasses import dataclass

from ..likelihood.inverse_gaussian import InverseGaussian
from ..likelihood.steps import Steps
from .base import RisingModel


@dataclass(kw_only=True, eq=False, repr=False)
class InverseGaussianRE(RisingModel):
    """An inverse Gaussian process whose rate varies between units, for paths that never fall.

    Given a unit's ν, the change over a time in which Λ rises by λ is inverse Gaussian with mean λ/ν and
    shape λ²/σ². Between units, ν is N(1, θσ²).

    Parameters
    ----------
    threshold : float or callable, default=None
        The failure level, in the units of ``y`` (with ``baseline``, of the change or ratio), or a
        function of time that gives it. Only life results need it.
    unit : column or None, default="unit"
        The column of unit ids; a position if ``X`` is an array. None makes each row its own unit.
    time : column, default="time"
        The column of times: numbers, durations or dates.
    time_unit : str, default="days"
        What durations and dates are converted to, from "milliseconds" to "years". Dates count from
        each unit's first reading.
    origin : {"zero", "first"}, default="zero"
        When a unit is new: at time 0, or at its own first reading, as with an odometer. Lives count
        from then.
    direction : {"auto", "increasing", "decreasing"}, default="auto"
        Which way the readings move as a unit degrades.
    response : {"identity", "log", "sqrt"}, default="identity"
        The scale on which the model is fitted. Threshold, predictions and likelihood stay on the
        scale of ``y``.
    start : float, default=None
        The level of every unit at time 0, when it is known. Otherwise it comes from the data.
    baseline : {None, "subtract", "divide"}, default=None
        Model the change from, or the ratio to, each unit's first reading.
    covariates : list or dict, default=None
        Columns that speed up degradation, or a map from each to "arrhenius" (in °C),
        "arrhenius_kelvin", "log", "linear" or "category". A row's value is the stress since the
        reading before.
    priors : dict, default=None
        Maps names in ``params_`` to what is known of them beforehand: a frozen scipy distribution, or a
        number that holds the parameter fixed. With one on its coefficient, a covariate needs only one
        tested value. Other parameters take them only in a single model fitted by maximum likelihood.
    max_iter : int, default=200
        The most iterations of the fit.
    tol : float, default=1e-8
        The tolerance at which the fit stops.
    time_scale : {"auto", "linear", "power", "exponential", "spline", "nonparametric"}, default="auto"
        The shape of Λ(t). "auto" takes the formula with the lowest BIC, or a spline if that is far better.
    n_knots : int or "auto", default="auto"
        The interior knots of a spline, at most 20. "auto" chooses by BIC.
    random_effects : bool, default=True
        Whether units differ. Without random effects, one unit is enough.
    resolution : float or "auto", default="auto"
        The smallest step that the gauge shows, on the scale of the threshold. A reading that repeats the
        one before has risen by less. "auto" is the smallest step seen; 0 says that readings are exact.

    Attributes
    ----------
    params_ : Series
        The fitted parameters, in the units of the data.
    unit_effects_ : DataFrame
        Each unit's own effects, indexed by unit.
    log_likelihood_ : float
        The log-density of the scored readings, on the scale of ``y``.
    findings_ : DataFrame
        The ``code``, ``severity`` and ``message`` of each thing to know about the fit; empty if none.
    direction_ : str
        The direction found.
    reference_ : dict
        The covariate values at which ``params_`` apply.
    converged_ : bool
        Whether the fit met ``tol``.
    n_iter_ : int
        The iterations it took.
    n_units_ : int
        The number of units fitted.
    time_scale_ : str
        The shape of Λ(t).
    n_knots_ : int or None
        The interior knots of a spline or nonparametric time scale.
    resolution_ : float
        The resolution used; 0 if readings were taken as exact.

    References
    ----------
    Wang, X. (2010). Wiener processes with random effects for degradation data. Journal of Multivariate
    Analysis 101, 340–351. This model is that one with level and time exchanged.

    Examples
    --------
    >>> from degrakit import InverseGaussianRE
    >>> from degrakit.datasets import make_inverse_gaussian
    >>> X, y, truth = make_inverse_gaussian(40, random_state=0)
    >>> model = InverseGaussianRE(threshold=10).fit(X, y)
    >>> model.time_scale_, round(model.percentile_(0.1), 3)
    ('linear', 0.735)
    """

    def _process(self, steps: Steps, warm: bool) -> InverseGaussian:
        return InverseGaussian(resolution=self._resolution(steps, warm))
