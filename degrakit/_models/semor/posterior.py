"""What a unit's own readings say about its frailty and level."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

from ..._core.fit import Forecast
from ..._numerics import Array
from ..._panel import Panel
from .population import Population
from .problem import informative

_FEWEST_NODES, _MOST_NODES = 25, 400
_MOST_CELLS = 4_000_000  # units times nodes
_REACH = 7.0  # standard deviations either side of the mode
_NEGLIGIBLE = 14.0  # in log weight, below the best node
_ROUNDS = 12


class Posterior(NamedTuple):
    """Evenly spaced frailties for each unit, with their weights. Arrays are (n_nodes, n_units)."""

    nodes: Array
    log_weights: Array
    """They add up to the density of the unit's readings."""
    shifts: Array
    """The expected departure of the level from the line in the frailty."""

    @property
    def log_density(self) -> Array:
        return logsumexp(self.log_weights, axis=0)

    @property
    def weights(self) -> Array:
        return np.exp(self.log_weights - self.log_density)


class Evidence:
    """The readings of a panel under a population. The level is integrated out in closed form."""

    def __init__(self, population: Population, panel: Panel, beta: Array) -> None:
        self.population, self.panel, self.beta = population, panel, beta
        self.clock = panel.clock(beta)[0]
        self.used = informative(panel)
        self.value = np.where(self.used, panel.value, 0.0)
        self.counts = panel.sum(self.used.astype(float))
        level = population.level_variance
        self.pull = level / (population.noise_variance + self.counts * level)

    def posterior(self) -> Posterior:
        """Nodes that span each unit's posterior, however narrow its likelihood is beside the kernels."""
        mode, precision = self._mode()
        reach = _REACH / np.sqrt(precision)
        low, high = np.maximum(mode - reach, 0.0), mode + reach
        n_nodes = self._n_nodes(high - low)
        posterior = self._on(low, high, n_nodes)
        for _ in range(_ROUNDS):
            low, high, loose = _refit_range(posterior, low, high)
            if not len(loose):
                break
            part = Evidence(self.population, self.panel.take(loose), self.beta)
            for whole, piece in zip(posterior, part._on(low[loose], high[loose], n_nodes), strict=True):
                whole[:, loose] = piece
        return posterior

    def residuals(self) -> Array:
        """Each reading's error of prediction from its unit's earlier ones, standardised in the linearised model."""
        panel, population, mode = self.panel, self.population, self._mode()[0]
        noise, level = population.noise_variance, population.level_variance
        residuals, design = self._tangent(mode)
        # The probit of the frailty is standard normal, however skewed the frailty is.
        scores, slopes = population.frailty.normal_scores(mode)
        design = design * slopes[panel.unit]
        total = residuals + design * scores[panel.unit]
        terms = np.column_stack([self.used, design, total, design * design, design * total])
        count, designs, totals, squares, products = (panel.accumulate(terms) - terms).T
        pull = level / (noise + count * level)
        precision = np.maximum(squares - pull * designs**2, 0.0) + noise
        levelled = design - pull * designs
        expected = pull * totals + levelled * (products - pull * designs * totals) / precision
        return (total - expected) / np.sqrt(noise * (1 + pull + levelled**2 / precision))

    def own_path(self) -> Array:
        posterior, unit = self.posterior(), self.panel.unit
        weights = posterior.weights
        path = np.sum(weights * posterior.shifts, axis=0)[unit]
        for nodes, weight in zip(posterior.nodes, weights, strict=True):
            path += weight[unit] * self.population.path(nodes[unit], self.clock)
        return path

    def _tangent(self, frailty: Array) -> tuple[Array, Array]:
        """The residuals at these frailties, and the derivative of the path in the frailty."""
        population, unit = self.population, self.panel.unit
        value, slope = population.curve(frailty[unit] * self.clock)
        residuals = (self.value - value - population.level_slope * (frailty - 1)[unit]) * self.used
        return residuals, (slope * self.clock + population.level_slope) * self.used

    def _score(self, frailty: Array) -> tuple[Array, Array]:
        """The score in the frailty and its precision, with a normal in place of the kernel estimate."""
        population, panel = self.population, self.panel
        residuals, design = self._tangent(frailty)
        levelled = design - (self.pull * panel.sum(design))[panel.unit]
        noise, prior = population.noise_variance, population.frailty.smoothed_variance
        score = panel.sum(levelled * residuals) / noise - (frailty - 1) / prior
        return score, panel.sum(levelled * design) / noise + 1 / prior

    def _mode(self) -> tuple[Array, Array]:
        frailty, stride = np.ones(self.panel.n_units), np.ones(self.panel.n_units)
        previous = np.zeros(self.panel.n_units)
        for count in range(60):
            score, precision = self._score(frailty)
            step = np.clip(score / precision, -frailty / 2, frailty)
            stride[(step * previous < 0) & (np.abs(step) > np.abs(previous) / 2)] /= 2
            frailty, previous = frailty + stride * step, step
            if np.max((stride * step) ** 2 * precision) < (1e-6 if count < 6 else 1e-2):
                break
        return frailty, precision

    def _n_nodes(self, widths: Array) -> int:
        """Enough nodes to follow the bumps of the kernel estimate, which fade as units are added."""
        frailty = self.population.frailty
        detail = frailty.bandwidth * max(1.0, frailty.size / 100) ** 0.2
        most = min(_MOST_NODES, _MOST_CELLS // len(widths))
        return max(_FEWEST_NODES, int(min(2 * widths.max() / detail, most)))

    def _on(self, low: Array, high: Array, n_nodes: int) -> Posterior:
        """The midpoint rule, which converges very fast for a smooth bump."""
        population, panel, noise = self.population, self.panel, self.population.noise_variance
        width = (high - low) / n_nodes
        nodes = low + width * (np.arange(n_nodes)[:, None] + 0.5)
        squares, shifts = np.zeros((2, *nodes.shape))
        for row, frailty in enumerate(nodes):
            residuals = (self.value - population.path(frailty[panel.unit], self.clock)) * self.used
            if population.level_variance:
                totals = panel.sum(residuals)
                shifts[row] = self.pull * totals
                residuals -= shifts[row][panel.unit] * self.used
                squares[row] = shifts[row] ** 2 / population.level_variance
            squares[row] += panel.sum(residuals * residuals) / noise
        constant = self.counts * np.log(2 * np.pi * noise) + np.log1p(
            self.counts * population.level_variance / noise
        )
        return Posterior(
            nodes, population.frailty.log_density(nodes) + np.log(width) - (squares + constant) / 2, shifts
        )


def _refit_range(posterior: Posterior, low: Array, high: Array) -> tuple[Array, Array, Array]:
    """Widen ranges whose ends still carry weight, narrow those that are mostly empty, and name the units."""
    heavy = posterior.log_weights > posterior.log_weights.max(axis=0) - _NEGLIGIBLE
    n_nodes, width = len(heavy), high - low
    first, last = heavy.argmax(axis=0), n_nodes - 1 - heavy[::-1].argmax(axis=0)
    open_low, open_high = heavy[0] & (low > 0), heavy[-1]
    loose = open_low | open_high | (last - first < 0.4 * n_nodes)
    new_low = low + width * np.where(open_low, -0.5, (first - 1.5) / n_nodes)
    new_high = low + width * np.where(open_high, 1.5, (last + 2.5) / n_nodes)
    return (
        np.where(loose, np.maximum(new_low, 0.0), low),
        np.where(loose, new_high, high),
        np.flatnonzero(loose),
    )


class CrossingForecast(Forecast):
    """When each unit's true path reaches a level, given that it has not yet.

    At each node of the frailty, the log of the clock at the crossing is normal: its spread comes from the
    level, from ``wander`` (the variance of a lasting departure from the path) and from the node's width.
    """

    def __init__(self, evidence: Evidence, speed: Array, wander: float) -> None:
        population, posterior = evidence.population, evidence.posterior()
        self.curve, self.speed, self.now = population.curve, speed, evidence.clock[evidence.panel.last]
        self.nodes, self.weights = posterior.nodes, posterior.weights
        self.levels = population.level_slope * (self.nodes - 1) + posterior.shifts
        self.level_sd = np.sqrt(population.noise_variance * evidence.pull + wander)
        self.varies = bool(population.level_variance)
        self.aimed_at: Array | None = None

    def cdf(self, wait: Array, level: Array) -> Array:
        self._aim(level)
        left = self._survival(self.now + wait * self.speed)
        # A path that has all but surely crossed, under a reading that has not, fails at once.
        return np.where(self.sound > 1e-250, 1 - left / np.maximum(self.sound, 1e-250), 1.0)

    def guess(self, p: float, level: Array) -> Array:
        self._aim(level)
        mean = np.sum(self.weights * self.centre, axis=0)
        spread = np.sqrt(np.sum(self.weights * ((self.centre - mean) ** 2 + self.spread**2), axis=0))
        left = np.maximum((1 - p) * ndtr((mean - np.log(self.now)) / spread), 1e-300)
        clock = np.exp(mean - spread * ndtri(left))
        return np.maximum(clock - self.now, 1e-3 * spread * self.now) / self.speed

    def _survival(self, clock: Array) -> Array:
        return np.einsum("ij,ij->j", self.weights, ndtr((self.centre - np.log(clock)) / self.spread))

    def _aim(self, level: Array) -> None:
        if self.aimed_at is not None and np.array_equal(level, self.aimed_at):
            return
        target = level - self.levels if self.varies else level
        age = np.maximum(self.curve.inverse(target), 1e-12)
        span = self.curve.inverse(target + self.level_sd) - self.curve.inverse(target - self.level_sd)
        centre = np.log(age / self.nodes)
        blur = np.minimum(np.abs(np.gradient(centre, axis=0)) / 2, 0.5)
        # Draw the nodes together by as much as the blur spreads them.
        mean = np.sum(self.weights * centre, axis=0)
        added = np.sum(self.weights * blur**2, axis=0) / np.sum(self.weights * (centre - mean) ** 2, axis=0)
        self.centre = mean + (centre - mean) * np.sqrt(1 - np.fmin(added, 0.5))
        self.spread = np.maximum(np.hypot(blur, np.minimum(span / (2 * age), 1.0)), 1e-12)
        self.sound, self.aimed_at = self._survival(self.now), level.copy()
