"""Starting values, found from the data."""

from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from ...._numerics import Array
from ...._numerics.least_squares import inverses, matvec
from ...._panel import Panel
from ..likelihood.population import Form, Population

_FEW_UNITS = 24  # on which shapes are compared; a start need only be rough
_TIMINGS = 24  # tried for a change of phase
_STRETCHES = np.geomspace(1e-3, 1e3, 25)  # the factors by which a user's initial value may be off


@dataclass(frozen=True, eq=False)
class Estimate:
    """A point in the first stage's search, on the scales of ``form.gaussian``."""

    form: Form
    location: Array
    beta: Array
    deviations: Array | None = None
    """(n_units, k) Each unit's w."""
    penalty: Array | None = None
    """(k, k) What shrank them towards 0, if that was needed."""

    @property
    def centre(self) -> Population:
        """The population whose units all lie at ``location``."""
        return Population(self.form.gaussian, self.location, np.zeros(self.form.pinned.shape))


def first_guess(form: Form, panel: Panel) -> Estimate:
    """The best of a grid of shapes."""
    beta, solvable = _guess_beta(panel), form.curve.path._solvable
    few = panel.spaced(_FEW_UNITS * (1 + 3 * len(beta)))
    scan = _scan_shapes if solvable and solvable[0] in form.curve.names else _scan_each
    scan = _scan_sums if form.curve.path._terms else scan
    return Estimate(form, form.gaussian.location_of(scan(form, few, few.clock(beta)[0])), beta)


def time_span(panel: Panel) -> tuple[float, float]:
    """The first and last accelerated times after 0, allowing for a guess at β that is off by a factor of 2."""
    beta = _guess_beta(panel)
    clocks = np.array([panel.clock(factor * beta)[0] for factor in (0.5, 2.0)])
    return float(clocks[clocks > 0].min(initial=1.0)), float(clocks.max())


def _guess_beta(panel: Panel) -> Array:
    """A ridge regression, on stress, of the log of each unit's average speed."""
    span, change = panel.time[panel.last], panel.value[panel.last]
    if not (panel.known_start or panel.destructive):
        change = change - panel.value[panel.first] * (panel.counts > 1)
    used, n_terms = (span > 0) & (change > 0), panel.stress.shape[1]
    if not n_terms or used.sum() < 2:
        return np.zeros(n_terms)
    stress = panel.sum(panel.steps(panel.time)[:, None] * panel.stress)[used] / span[used, None]
    stress -= stress.mean(axis=0)
    normal_matrix = stress.T @ stress + 0.02 * len(stress) * np.eye(n_terms)
    return np.linalg.solve(normal_matrix, stress.T @ np.log(np.maximum(change[used], 0.02) / span[used]))


def _scan_shapes(form: Form, panel: Panel, clock: Array) -> list[Any]:
    """Try each shape of the path's grid with a size for each unit, which is a linear regression."""
    curve, value, sized = form.curve, panel.value[:, None], form.curve.path._solvable[0]
    end = np.maximum(clock[panel.last], 1e-9)[:, None]
    change = np.maximum(value[panel.last] - (value[panel.first] if curve.free_level else 0.0), 0.05)
    if panel.destructive or not form.random:  # one curve through all readings
        panel = panel.gather(np.arange(len(value)), 0 * panel.unit)
        end, change = end.max(keepdims=True), np.ones((1, 1))
    grids = {name: grid for name, grid in curve.path._grid.items() if name in curve.names}
    if "rate" in grids:
        grids["rate"] = grids["rate"] / end.max()
    shapes = dict(zip(grids, np.array(list(product(*grids.values()))).T, strict=True))
    shapes["level"], unit = curve.level_parameter(0.0), panel.unit

    def params(size: Array) -> list[Array]:
        return [size if name == sized else shapes[name] for name in curve.names]

    shape = curve.value(clock[:, None], params(curve.solve(sized, end, change, params(change))[0][unit]))
    shape = shape / change[unit]
    squares, level = panel.sum(shape * shape) + 1e-12, np.zeros((len(end), shape.shape[1]))
    size = panel.sum(shape * value) / squares
    if curve.free_level:  # a common intercept, to which the units' own are shrunk slightly
        total = panel.sum(shape)
        score, weight = panel.sum(value) - total * size, panel.counts[:, None] - total**2 / squares
        level = level + score.sum(axis=0) / (weight.sum(axis=0) + 1e-3)
        level = (score + 0.01 * level) / (weight + 0.01) if "level" in form.effects else level
        size, value = size - level * total / squares, value - level[unit]
    best = np.argmin(np.nan_to_num(((value - size[unit] * shape) ** 2).sum(axis=0), nan=np.inf))
    shapes = {name: shapes[name][best] for name in grids} | {
        "level": curve.level_parameter(level[:, best].mean())
    }
    sizes = np.sort(curve.solve(sized, end[:, 0], np.maximum(size[:, best], 0.01), params(change[:, 0]))[0])
    return params(sizes[(len(sizes) - 1) // 2])


def _scan_sums(form: Form, panel: Panel, clock: Array) -> list[Any]:
    """For each time of the change of phase, regress the readings on the terms, with a size for each unit."""
    curve, path = form.curve, form.curve.path
    low, high = np.clip(path._window(clock[clock > 0].min(initial=1.0), clock.max()), *form.window)
    times = np.geomspace(low, high, _TIMINGS + 2)[1:-1, None]
    values: dict[Any, Any] = dict.fromkeys(curve.names, 0.0) | {path._timing: times}
    values["level"] = curve.level_parameter(0.0)
    held, slopes, _ = curve.slopes(clock + 0 * times, [values[name] for name in curve.names])
    terms = [name for name in curve.names if name in path._terms]
    columns = np.stack([*(slopes[curve.names.index(name)] for name in terms), panel.value - held], axis=-1)
    columns = columns.swapaxes(0, 1)  # (reading, time, term)
    means = columns.mean(axis=0) * curve.free_level
    own_level = "level" in form.effects and not panel.destructive
    columns = columns - (
        (panel.sum(columns) / panel.counts[:, None, None])[panel.unit] if own_level else means
    )
    design, response, size = columns[..., :-1], columns[..., -1], np.ones(columns.shape[:2])
    for _ in range(3):  # alternating least squares
        sized = design * size[..., None]
        normal_matrix = np.einsum("nta,ntb->tab", sized, sized) + 1e-9 * np.eye(len(terms))
        found = matvec(inverses(normal_matrix), np.einsum("nta,nt->ta", sized, response))
        shape = np.einsum("nta,ta->nt", design, found)
        if own_level or (form.random and not curve.free_level):
            size = ((panel.sum(shape * response) + 0.01) / (panel.sum(shape**2) + 0.01))[panel.unit]
    best = np.argmin(np.nan_to_num(((response - size * shape) ** 2).sum(axis=0), nan=np.inf))
    values |= dict(zip(terms, found[best], strict=True)) | {path._timing: times[best, 0]}
    values["level"] = curve.level_parameter(means[best, -1] - means[best, :-1] @ found[best])
    for name in set(terms) & {curve.names[j] for j in form.gaussian.logged}:
        values[name] = max(values[name], 0.05 / clock.max())  # near 0, a logarithm would not find its way up
    return [values[name] for name in curve.names]


def _scan_each(form: Form, panel: Panel, clock: Array) -> list[Any]:
    """A coordinate search: stretch one parameter at a time, from a Custom path's initial values or else from 1."""
    curve, initial = form.curve, getattr(form.curve.path, "initial", {})
    values = np.sign([initial.get(name, 1.0) for name in curve.names], dtype=float)
    values[: int(curve.free_level)] = curve.level_parameter(0.0)
    stretched = np.eye(len(values))[:, curve.free_level :]
    factors = np.column_stack([np.ones(len(values)), 1 + np.kron(stretched, _STRETCHES - 1)])
    for _ in range(4):
        trials = values[:, None] * factors
        errors = ((curve.value(clock[:, None], list(trials)) - panel.value[:, None]) ** 2).sum(axis=0)
        best = np.argmin(np.nan_to_num(errors, nan=np.inf))
        if not errors[best] < 0.5 * errors[0]:
            break
        values = trials[:, best]
    return list(values)
