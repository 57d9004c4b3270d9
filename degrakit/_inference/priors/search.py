"""The posterior mode of any fit, by sequential quadratic programming from its estimate without priors."""

from collections.abc import Callable
from functools import partial
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ..._core.fit import Fit
from ..._numerics import Array
from ..._numerics.least_squares import lower_root
from ..._panel import Scale
from ...exceptions import DataError
from .targets import Targets

LogLikelihood = Callable[[Fit], float]

_STEP = 1e-4  # standard errors, of a difference for a slope
_CURVATURE_STEP = 2e-3
_KINK = 0.1  # the share by which the curvatures on the two sides of a smooth mode never differ
_LEAST_INFORMATION = 1e-3  # of that without priors
_OFF_BOUNDARY = 0.3  # standard errors from 0, where the search for a variance starts
_ON_BOUNDARY = 1e-6  # likewise, as near to 0 as it goes
_TOLERANCE = 1e-6  # in the log-posterior and in standard errors
_IMPOSSIBLE = 1e12


class Mode(NamedTuple):
    fit: Fit
    deviance: float
    """Twice the log-likelihood that was given up."""
    scores: Array
    """The slope of the profile log-likelihood in each target."""
    converged: bool
    covariance: Callable[[], tuple[Array, bool]]
    """That of the vector, which is costly, and whether the mode is regular enough to trust it."""


class _Surface:
    """The log-likelihood and the targets, in coordinates u in which the estimate is about standard normal.

    A part of the vector that cannot be negative is taken as log(value + offset). The parts that the likelihood
    does not cover, which are all if there is none, follow the others by their large-sample normal distribution.
    """

    def __init__(
        self, fit: Fit, covariance: Array, targets: Targets, likelihood: LogLikelihood | None
    ) -> None:
        self.fit, self.targets, self.likelihood = fit, targets, _guarded(likelihood)
        vector, error = fit.vector, np.sqrt(np.maximum(covariance.diagonal(), 0.0))
        self.free = np.flatnonzero(error > 0)
        self.maximum = self.likelihood(fit)
        sizes = np.minimum(error, 1 + np.abs(vector))
        steps = np.diag(sizes)[self.free]
        self.covered = np.array(
            [self.likelihood(fit.moved(vector + one / 100)) != self.maximum for one in steps]
        )
        self.bounded = np.array(
            [_is_bounded(fit, targets.encoding.scale, int(i), sizes[i]) for i in self.free]
        )
        value, size = vector[self.free], sizes[self.free]
        self.offset = np.where(self.bounded, size**2 / (value + size), 0.0)
        self.origin = self._logs(value)
        self.lower = np.where(self.bounded, self._logs(np.minimum(value, _ON_BOUNDARY * size)), -np.inf)
        self.opening = self._logs(np.where(self.bounded, np.maximum(value, _OFF_BOUNDARY * size), value))
        slopes = np.where(self.bounded, 1 / (value + self.offset), 1.0)
        self.root = self._whitening(covariance[np.ix_(self.free, self.free)] * slopes * slopes[:, None])
        self.errors = np.linalg.norm(self.root, axis=1)
        self.steps = _STEP * self.errors

    def _logs(self, value: Array) -> Array:
        return np.where(self.bounded, np.log(value + self.offset), value)

    def _whitening(self, covariance: Array) -> Array:
        """A Cholesky factor with the covered parts first. Their steps are kept below 1, however vague they are."""
        order = np.argsort(~self.covered, kind="stable")
        root = np.empty(covariance.shape)
        root[np.ix_(order, order)] = lower_root(covariance[np.ix_(order, order)])
        if self.covered.any():
            _, sizes, axes = np.linalg.svd(root[np.ix_(self.covered, self.covered)])
            root[:, self.covered] = root[:, self.covered] @ axes.T / np.hypot(sizes, 1.0)
        return root

    def at(self, u: Array, step: Array | float = 0.0) -> Fit:
        z, vector = np.maximum(self.origin + self.root @ u, self.lower) + step, self.fit.vector.copy()
        vector[self.free] = np.where(self.bounded, np.maximum(np.exp(z) - self.offset, 0.0), z)
        return self.fit.moved(vector)

    def loss(self, u: Array) -> float:
        """The log-likelihood that is given up at u."""
        return self.maximum - self.likelihood(self.at(u)) + u[~self.covered] @ u[~self.covered] / 2

    def gradient(self, u: Array) -> Array:
        return ~self.covered * u - self.slopes(self.likelihood, u, self.covered)[0] * self.covered

    def slopes(self, function: Callable[[Fit], Array | float], u: Array, among: Array | bool = True) -> Array:
        """Derivatives in u, by differences in each part of the vector: central, unless that would pass a bound."""
        below = np.minimum(self.steps, np.maximum(self.origin + self.root @ u - self.lower, 0.0))
        slopes = np.zeros((len(u), np.size(function(self.fit))))
        for i in np.flatnonzero(among & (self.steps > 0)):
            up, down = (function(self.at(u, step * np.eye(len(u))[i])) for step in (self.steps[i], -below[i]))
            slopes[i] = (up - down) / (self.steps[i] + below[i])
        return np.nan_to_num(slopes.T) @ self.root

    def covariance(self, u: Array, scores: Array) -> tuple[Array, bool]:
        """That of the vector, from the Hessian of the Lagrangian, and whether the mode is smooth and interior.

        Away from its maximum the likelihood need be concave only with the targets held. Where it is not concave
        in them, it is taken to say next to nothing of them.
        """
        above, below = (self._hessian(u, scores, side) for side in (1, -1))
        room = self.origin + self.root @ u - self.lower
        regular = (room > 2 * _CURVATURE_STEP * self.errors)[self.covered].all()
        regular = regular and np.abs(above - below).max() < _KINK * np.abs(above).max()
        hessian, normals = (above + below) / 2 if regular else above, self.slopes(self.targets, u)
        across, along = np.split(np.linalg.svd(normals)[2].T, [len(normals)], axis=1)
        regular = regular and (np.linalg.eigvalsh(along.T @ hessian @ along) > _LEAST_INFORMATION).all()
        held = along @ _inverse(along.T @ hessian @ along) @ along.T
        across = across - held @ hessian @ across
        jacobian = self.slopes(lambda fit: fit.vector, u)
        covariance = held + across @ _inverse(across.T @ hessian @ across) @ across.T
        return jacobian @ covariance @ jacobian.T, bool(regular)

    def _hessian(self, u: Array, scores: Array, side: int) -> Array:
        """In u, by second differences to one side."""

        def lagrangian(step: Array) -> float:
            fit = self.at(u, step)
            return float(scores @ self.targets(fit)) - self.likelihood(fit)

        sizes, hessian = side * _CURVATURE_STEP * self.errors, np.zeros((len(u), len(u)))
        steps = np.diag(sizes)
        base, once = lagrangian(0 * sizes), [lagrangian(step) for step in steps]
        for i, j in combinations_with_replacement(np.flatnonzero(self.covered), 2):
            change = lagrangian(steps[i] + steps[j]) - once[i] - once[j] + base
            hessian[i, j] = hessian[j, i] = change / sizes[i] / sizes[j]
        return self.root.T @ np.nan_to_num(hessian) @ self.root + np.diag(~self.covered)


def _inverse(information: Array) -> Array:
    """With every eigenvalue raised to a slight information, in coordinates where 1 is usual."""
    values, vectors = np.linalg.eigh(information)
    return vectors / np.maximum(values, _LEAST_INFORMATION) @ vectors.T


def _guarded(likelihood: LogLikelihood | None) -> LogLikelihood:
    """0 if there is none, and −∞ wherever a search has gone too far for it to be worked out."""

    def guarded(fit: Fit) -> float:
        try:
            return likelihood(fit) if likelihood else 0.0
        except (ValueError, ArithmeticError):
            return -np.inf

    return guarded


def _is_bounded(fit: Fit, scale: Scale, index: int, size: float) -> bool:
    """Whether a negative value of this part of the vector spoils a parameter that a positive one leaves sound."""

    def n_spoiled(value: float) -> float:
        vector = fit.vector.copy()
        vector[index] = value
        try:
            found = fit.moved(vector).parameters(scale).values()
            return sum(
                not one.value > (0 if one.kind in ("positive", "inverse") else -np.inf) for one in found
            )
        except (TypeError, ValueError, ArithmeticError):
            return np.inf

    value = float(fit.vector[index])
    return value >= 0 and n_spoiled(-value - size) > n_spoiled(value + size)


def find_mode(
    fit: Fit, covariance: Array, targets: Targets, likelihood: LogLikelihood | None, max_iter: int
) -> Mode:
    """Maximise the likelihood times the priors, by SLSQP (Kraft 1988).

    Each prior is a function of a slack variable, which a constraint ties to its parameter. Bounds keep that within
    the prior's support, and a fixed value is a constraint with no slack.
    """
    surface = _Surface(fit, covariance, targets, likelihood)
    size, (low, high), spreads = len(surface.free), targets.ranges(), targets.spreads()
    u = np.linalg.lstsq(surface.root, (surface.opening - surface.origin) * surface.covered, rcond=None)[0]
    u *= surface.covered
    estimates, errors = targets(surface.at(u)), np.linalg.norm(surface.slopes(targets, u), axis=1)
    if not errors.all():
        name = targets.names[int(errors.argmin())]
        raise DataError(
            f"priors names {name!r}, which this model does not estimate. Leave it out of priors=."
        )

    # The slacks start from a normal approximation, and are in units of its standard deviations.
    medians = targets.work(targets.medians)
    kept = spreads**2 / (spreads**2 + errors**2)
    centres, units = np.clip(medians + kept * (estimates - medians), low, high), errors * np.sqrt(kept)
    widths, top = np.where(units > 0, units, 1.0), targets.log_priors(centres)

    def work(x: Array) -> Array:
        return np.clip(centres + units * x[size:], low, high)

    def objective(x: Array) -> float:
        value = surface.loss(x[:size]) - (targets.log_priors(work(x)) - top).sum()
        return value if np.isfinite(value) else _IMPOSSIBLE

    def gradient(x: Array) -> Array:
        below, above = (work(x + side * _STEP) for side in (-1, 1))
        slopes = (targets.log_priors(above) - targets.log_priors(below)) / (above - below) * units
        return np.append(surface.gradient(x[:size]), -np.nan_to_num(slopes))

    def gaps(x: Array) -> Array:
        found = (targets(surface.at(x[:size])) - centres - units * x[size:]) / errors
        return np.nan_to_num(found, nan=_IMPOSSIBLE)

    def gap_slopes(x: Array) -> Array:
        return np.hstack([surface.slopes(targets, x[:size]), -np.diag(units)]) / errors[:, None]

    walls = surface.bounded & surface.covered
    normals = np.pad(surface.root[walls], ((0, 0), (0, len(units))))
    room = (surface.origin - surface.lower)[walls]
    constraints = [{"type": "eq", "fun": gaps, "jac": gap_slopes}]
    if walls.any():
        constraints.append({"type": "ineq", "fun": lambda x: room + normals @ x, "jac": lambda x: normals})
    slack = np.where(units > 0, (np.array([low, high]) - centres) / widths, [[-1.0], [1.0]])
    found = minimize(
        objective,
        np.append(u, 0 * units),
        jac=gradient,
        method="SLSQP",
        bounds=[(None, None)] * size + list(zip(*slack, strict=True)),
        constraints=constraints,
        options={"maxiter": max_iter, "ftol": _TOLERANCE},
    )
    u = found.x[:size]
    if np.abs(gaps(found.x)).max() > 1e-3 or found.fun >= _IMPOSSIBLE:
        raise ArithmeticError("The constraints cannot be met.")
    # Whatever has come within the search's tolerance of a bound is put on it, where its family expects it.
    room = np.maximum(surface.origin + surface.root @ u - surface.lower, 0.0)
    touched = walls & (room < 10 * _TOLERANCE * surface.errors)
    scores = _multipliers(surface, u, touched)
    fit = surface.at(u, np.where(touched, -room, 0.0))
    return Mode(fit, 2 * surface.loss(u), scores, bool(found.success), partial(surface.covariance, u, scores))


def _multipliers(surface: _Surface, u: Array, touched: Array) -> Array:
    """Lagrange's, from the balance of the likelihood with the priors and with the bounds that are touched.

    A bound on a target itself is left out, so that the likelihood's whole slope falls to that target.
    """
    normals, walls = surface.slopes(surface.targets, u), surface.root[touched]
    sizes = np.linalg.norm(normals, axis=1)
    normals = normals / np.where(sizes > 0, sizes, 1.0)[:, None]
    aside = np.linalg.norm(walls - walls @ np.linalg.pinv(normals) @ normals, axis=1)
    forces = np.vstack([normals, walls[aside > 0.01 * surface.errors[touched]]])
    found = np.linalg.lstsq(forces.T, -surface.gradient(u), rcond=None)[0]
    return found[: len(sizes)] / np.where(sizes > 0, sizes, np.inf)
