"""What a unit's own readings say about its frailty and level."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

from ...._numerics import Array
from ...._panel import Panel
from .population import Population

# The adaptive midpoint rule over the frailty
_FEWEST_NODES, _MOST_NODES = 25, 400
_MOST_CELLS = 4_000_000  # units times nodes
_RADIUS = 7.0  # standard deviations either side of the mode
_NEGLIGIBLE = 14.0  # in log weight, below the best node
_ROUNDS = 12  # of fitting the range to the posterior


def informative(panel: Panel) -> Array:
    """For each row, whether it is a reading that says something; at time 0 a known start says it all."""
    rows = ~np.isnan(panel.value)
    return rows & (panel.time > 0) if panel.known_start else rows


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


class UnitLikelihood:
    """The readings of a panel under a population. The level is integrated out in closed form."""

    def __init__(self, population: Population, panel: Panel, beta: Array) -> None:
        self.population, self.panel, self.beta = population, panel, beta
        self.clock = panel.clock(beta)[0]
        self.used = informative(panel)
        self.value = np.where(self.used, panel.value, 0.0)
        self.counts = panel.sum(self.used.astype(float))
        level = population.level_variance
        # The BLUP of a level is this times the sum of its unit's residuals.
        self.shrinkage = level / (population.noise_variance + self.counts * level)

    def posterior(self) -> Posterior:
        """Nodes that span each unit's posterior, however narrow its likelihood is beside the kernels."""
        mode, precision = self._mode()
        radius = _RADIUS / np.sqrt(precision)
        low, high = np.maximum(mode - radius, 0.0), mode + radius
        n_nodes = self._n_nodes(high - low)
        posterior = self._on(low, high, n_nodes)
        for _ in range(_ROUNDS):
            low, high, loose = _refit_range(posterior, low, high)
            if not len(loose):
                break
            part = UnitLikelihood(self.population, self.panel.take(loose), self.beta)
            for whole, piece in zip(posterior, part._on(low[loose], high[loose], n_nodes), strict=True):
                whole[:, loose] = piece
        return posterior

    def residuals(self) -> Array:
        """Each reading's error of prediction from its unit's earlier ones, standardised in the linearised model."""
        panel, population, mode = self.panel, self.population, self._mode()[0]
        noise, level = population.noise_variance, population.level_variance
        residuals, design = self._linearised(mode)
        # The probit of the frailty is standard normal, however skewed the frailty is.
        scores, slopes = population.frailty.normal_scores(mode)
        design = design * slopes[panel.unit]
        total = residuals + design * scores[panel.unit]
        terms = np.column_stack([self.used, design, total, design * design, design * total])
        count, designs, totals, squares, products = (panel.accumulate(terms) - terms).T
        shrinkage = level / (noise + count * level)
        precision = np.maximum(squares - shrinkage * designs**2, 0.0) + noise
        adjusted = design - shrinkage * designs
        expected = shrinkage * totals + adjusted * (products - shrinkage * designs * totals) / precision
        return (total - expected) / np.sqrt(noise * (1 + shrinkage + adjusted**2 / precision))

    def own_path(self) -> Array:
        posterior, unit = self.posterior(), self.panel.unit
        weights = posterior.weights
        path = np.sum(weights * posterior.shifts, axis=0)[unit]
        for nodes, weight in zip(posterior.nodes, weights, strict=True):
            path += weight[unit] * self.population.path(nodes[unit], self.clock)
        return path

    def _linearised(self, frailty: Array) -> tuple[Array, Array]:
        """The residuals at these frailties, and the derivative of the path in the frailty."""
        population, unit = self.population, self.panel.unit
        value, slope = population.curve(frailty[unit] * self.clock)
        residuals = (self.value - value - population.level_slope * (frailty - 1)[unit]) * self.used
        return residuals, (slope * self.clock + population.level_slope) * self.used

    def _score(self, frailty: Array) -> tuple[Array, Array]:
        """The score in the frailty and its precision, with a normal in place of the kernel estimate."""
        population, panel = self.population, self.panel
        residuals, design = self._linearised(frailty)
        adjusted = design
        if population.level_variance:
            adjusted = design - (self.shrinkage * panel.sum(design))[panel.unit]
        noise, prior = population.noise_variance, population.frailty.smoothed_variance
        score = panel.sum(adjusted * residuals) / noise - (frailty - 1) / prior
        return score, panel.sum(adjusted * design) / noise + 1 / prior

    def _mode(self) -> tuple[Array, Array]:
        """Fisher scoring, with a unit's step halved whenever it oscillates."""
        frailty, damping = np.ones(self.panel.n_units), np.ones(self.panel.n_units)
        previous = np.zeros(self.panel.n_units)
        for count in range(60):
            score, precision = self._score(frailty)
            step = np.minimum(np.maximum(score / precision, -frailty / 2), frailty)
            damping[(step * previous < 0) & (np.abs(step) > np.abs(previous) / 2)] /= 2
            frailty, previous = frailty + damping * step, step
            if ((damping * step) ** 2 * precision).max() < (1e-6 if count < 6 else 1e-2):
                break
        return frailty, precision

    def _n_nodes(self, widths: Array) -> int:
        """Enough nodes to follow the bumps of the kernel estimate, which fade as units are added."""
        frailty = self.population.frailty
        detail = frailty.bandwidth * max(1.0, frailty.n_units / 100) ** 0.2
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
                shifts[row] = self.shrinkage * totals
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
