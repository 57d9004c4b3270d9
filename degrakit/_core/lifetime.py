"""A life distribution: a model supplies the cdf, and the rest follows."""

from collections.abc import Callable
from typing import Any, overload

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit

from .._numerics import Array
from .._numerics.quadrature import legendre_rule
from .._numerics.roots import invert_cdf
from .._panel.columns import read_elapsed
from .types import Scalar, Vector

_NEGLIGIBLE = 1e-6


class Lifetime:
    """The distribution of the time to failure, with the method names of ``scipy.stats``.

    Get one from a model's ``lifetime`` method. Times are numbers in the units of the data, or
    durations. Each method gives a float for a scalar, and otherwise an array of the same shape.
    Some units may never fail, so the cdf can stop short of 1.

    Examples
    --------
    >>> from degrakit import GammaRE
    >>> from degrakit.datasets import load_alloy_a
    >>> life = GammaRE(threshold=1.6, response="log").fit(*load_alloy_a(return_X_y=True)).lifetime()
    >>> round(life.cdf(life.ppf(0.1)), 6)
    0.1
    """

    def __init__(
        self,
        cdf: Callable[[Array], Array],
        scale: float,
        *,
        time_unit: str = "days",
        review: Callable[[Array], None] | None = None,
    ) -> None:
        # cdf takes a vector of finite times, near `scale`; review sees the times behind each answer.
        self._function = cdf
        self._scale = scale
        self._time_unit = time_unit
        self._review = review

    @overload
    def cdf(self, t: Scalar) -> float: ...
    @overload
    def cdf(self, t: Vector) -> Array: ...
    def cdf(self, t: Any) -> Any:
        """The probability of failure by time ``t``.

        Parameters
        ----------
        t : float or array-like
            Times, as numbers or durations.

        Returns
        -------
        float or ndarray
            The probability, in the shape of ``t``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> life = GammaRE(threshold=1.6, response="log").fit(*load_alloy_a(return_X_y=True)).lifetime()
        >>> life.cdf([0.1, 0.12]).round(2)
        array([0.16, 0.46])
        """
        return _unwrap(self._cdf(self._times(t)))

    @overload
    def sf(self, t: Scalar) -> float: ...
    @overload
    def sf(self, t: Vector) -> Array: ...
    def sf(self, t: Any) -> Any:
        """The reliability: the probability of surviving past time ``t``.

        Parameters
        ----------
        t : float or array-like
            Times, as numbers or durations.

        Returns
        -------
        float or ndarray
            The probability, in the shape of ``t``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> life = GammaRE(threshold=1.6, response="log").fit(*load_alloy_a(return_X_y=True)).lifetime()
        >>> life.sf([0.1, 0.12]).round(2)
        array([0.84, 0.54])
        """
        return _unwrap(1 - self._cdf(self._times(t)))

    @overload
    def pdf(self, t: Scalar) -> float: ...
    @overload
    def pdf(self, t: Vector) -> Array: ...
    def pdf(self, t: Any) -> Any:
        """The density of failure at time ``t``.

        Parameters
        ----------
        t : float or array-like
            Times, as numbers or durations.

        Returns
        -------
        float or ndarray
            The density, per unit of time, in the shape of ``t``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> life = GammaRE(threshold=1.6, response="log").fit(*load_alloy_a(return_X_y=True)).lifetime()
        >>> life.pdf([0.1, 0.12]).round()
        array([11., 18.])
        """
        return _unwrap(self._pdf(self._times(t)))

    @overload
    def hazard(self, t: Scalar) -> float: ...
    @overload
    def hazard(self, t: Vector) -> Array: ...
    def hazard(self, t: Any) -> Any:
        """The failure rate of the units that survive to time ``t``; ``inf`` once next to none do.

        Parameters
        ----------
        t : float or array-like
            Times, as numbers or durations.

        Returns
        -------
        float or ndarray
            The rate, per unit of time, in the shape of ``t``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> life = GammaRE(threshold=1.6, response="log").fit(*load_alloy_a(return_X_y=True)).lifetime()
        >>> life.hazard([0.1, 0.12]).round()
        array([13., 32.])
        """
        times = self._times(t)
        survival = 1 - self._cdf(times)
        return _unwrap(np.where(survival > 1e-11, self._pdf(times) / np.maximum(survival, 1e-11), np.inf))

    @overload
    def ppf(self, p: Scalar) -> float: ...
    @overload
    def ppf(self, p: Vector) -> Array: ...
    def ppf(self, p: Any) -> Any:
        """The time by which the fraction ``p`` has failed; ``inf`` if so many never do.

        Parameters
        ----------
        p : float or array-like
            Fractions failed: 0.1 gives B10.

        Returns
        -------
        float or ndarray
            The life, in the shape of ``p``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> life = GammaRE(threshold=1.6, response="log").fit(*load_alloy_a(return_X_y=True)).lifetime()
        >>> life.ppf([0.1, 0.5]).round(3)
        array([0.094, 0.123])
        """
        return _unwrap(self._reviewed(self._ppf(read_fractions(p))))

    def mean(self) -> float:
        """The mean life.

        It is ``inf`` when more than one unit in a million never fails, or when the tail is too heavy
        for a mean to exist.

        Returns
        -------
        float
            In the time units of the data.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> life = GammaRE(threshold=1.6, response="log").fit(*load_alloy_a(return_X_y=True)).lifetime()
        >>> round(life.mean(), 2)
        0.12
        """
        edges = self._ppf(np.append(expit(np.linspace(-20, 11, 94)), [1 - 10 * _NEGLIGIBLE, 1 - _NEGLIGIBLE]))
        self._reviewed(edges[edges <= self._ppf(np.array(0.9))])
        if np.isinf(edges[-1]):
            return np.inf
        # Past the last edge the survival is taken to fall as a power of time.
        power = np.log(10) / max(np.log(edges[-1] / edges[-2]), 1e-12)
        if power <= 1.001:
            return np.inf
        nodes, weights = legendre_rule(8)
        widths = np.diff(edges, prepend=0.0)
        survival = 1 - self._cdf(edges[:, None] - widths[:, None] * nodes)
        return float(widths @ survival @ weights + edges[-1] * _NEGLIGIBLE / (power - 1))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Random lives; ``inf`` for a unit that never fails.

        Parameters
        ----------
        size : int or tuple of int, default=None
            How many to draw; by default one.
        random_state : int, Generator or RandomState, default=None
            The seed.

        Returns
        -------
        float or ndarray
            The lives, in the shape ``size``.

        Examples
        --------
        >>> from degrakit import GammaRE
        >>> from degrakit.datasets import load_alloy_a
        >>> life = GammaRE(threshold=1.6, response="log").fit(*load_alloy_a(return_X_y=True)).lifetime()
        >>> life.rvs(3, random_state=0).round(2)
        array([0.13, 0.11, 0.08])
        """
        return self.ppf(make_generator(random_state).random(size))

    def __repr__(self) -> str:
        b10, median = self._ppf(np.array([0.1, 0.5]))
        return f"<Lifetime: B10 {b10:.5g}, median {median:.5g}>"

    def _times(self, t: ArrayLike) -> Array:
        return self._reviewed(read_elapsed(t, "t", self._time_unit))

    def _reviewed(self, times: Array) -> Array:
        if self._review is not None:
            self._review(times.ravel())
        return times

    def _cdf(self, t: Array) -> Array:
        if not t.size:
            return t
        return np.clip(self._function(np.minimum(t.ravel(), 1e40 * self._scale)), 0.0, 1.0).reshape(t.shape)

    def _pdf(self, t: Array) -> Array:
        centre = np.clip(t, 1e-9 * self._scale, 1e30 * self._scale)
        below, above = self._cdf(np.stack([centre * (1 - 1e-5), centre * (1 + 1e-5)]))
        return np.maximum(above - below, 0.0) / (2e-5 * centre)

    def _ppf(self, p: Array) -> Array:
        times = invert_cdf(self._cdf, p.ravel(), self._scale).reshape(p.shape)
        return np.where(p == 0, 0.0, np.where(p == 1, np.inf, times))


def read_fractions(p: ArrayLike) -> Array:
    """Fractions failed, checked to lie in [0, 1]."""
    fractions = np.asarray(p)
    if fractions.dtype.kind not in "fiu" or not ((fractions >= 0) & (fractions <= 1)).all():
        raise ValueError(f"p is the fraction failed and must lie in [0, 1], as in 0.10 for B10; got {p!r}.")
    return fractions.astype(float)


def make_generator(random_state: Any) -> np.random.Generator:
    """A Generator from None, a seed, a Generator or a scikit-learn style RandomState."""
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31, size=4)
    return np.random.default_rng(random_state)


def _unwrap(values: Array) -> Any:
    return float(values) if np.ndim(values) == 0 else values
