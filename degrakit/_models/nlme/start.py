"""Starting values, found from the data."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..._numerics import Array
from ..._panel import Panel
from .laws import deviation
from .population import Form, Population

_GLANCE = 24  # units on which shapes are compared
_STRETCHES = np.geomspace(1e-3, 1e3, 25)


@dataclass(frozen=True, eq=False)
class Estimate:
    """A point in the search for the units' own fits, on the scales of ``form.working``."""

    form: Form
    location: Array
    beta: Array
    own: Array | None = None
    """(n_units, k) Each unit's deviations from ``location``."""
    ridge: Array | None = None
    """(k, k) The penalty that drew the units together, if one was needed."""


def first_guess(form: Form, panel: Panel) -> Estimate:
    """The best of a grid of shapes, each scaled to every unit's readings."""
    beta, curve = _guess_beta(panel), form.curve
    glance = panel.spaced(_GLANCE * (1 + 3 * len(beta)))
    clock = glance.clock(beta)[0]
    scalable = curve.path._pivots and curve.path._pivots[0] in curve.names
    values = np.array((_scan_shapes if scalable else _scan_each)(form, glance, clock), dtype=float)
    logged = np.array([law != "normal" for law in form.working.laws], dtype=bool)
    return Estimate(form, np.where(logged, np.log(np.maximum(values, 1e-3)), values), beta)


def through_last_readings(population: Population, panel: Panel, clock: Array) -> Array:
    """(n_units, k) Deviations that put each path near its unit's last reading, by level and rate alone."""
    form, curve = population.form, population.curve
    names, w = list(form.effects), np.zeros((len(form.random), panel.n_units))
    params = population.at(np.zeros(len(names)))
    if form.effects.get("level") == "normal":
        gap = panel.value[panel.first] - curve.value(clock[panel.first], params)
        w[0] = np.where(clock[panel.first] < 0.25 * clock[panel.last], np.clip(gap, -10, 10), 0.0)
        params[0] = params[0] + w[0]
    if (name := form.pivot) is not None:
        row = names.index(name)
        place, rise = form.random[row], panel.value[panel.last] - curve.level(params)
        bound = curve.solve(name, clock[panel.last], np.maximum(rise, 0.01), params)[0]
        found = deviation(form.laws[place], population.location[place], population.sd[row], bound)
        w[row] = np.where(np.isfinite(found), found, 0.0)
    return w.T


def _guess_beta(panel: Panel) -> Array:
    """The regression, on stress, of the log of each unit's average speed."""
    if not panel.stress.shape[1]:
        return np.empty(0)
    span, rise = panel.time[panel.last], panel.value[panel.last]
    if not (panel.known_start or panel.destructive):
        rise = rise - panel.value[panel.first] * (panel.counts > 1)
    used = (span > 0) & (rise > 0)
    if used.sum() < 2:
        return np.zeros(panel.stress.shape[1])
    stress = panel.sum(panel.steps(panel.time)[:, None] * panel.stress)[used] / span[used, None]
    stress -= stress.mean(axis=0)
    steadied = stress.T @ stress + 0.02 * len(stress) * np.eye(stress.shape[1])
    return np.linalg.solve(steadied, stress.T @ np.log(np.maximum(rise[used], 0.02) / span[used]))


def _scan_shapes(form: Form, panel: Panel, clock: Array) -> list[float]:
    """Try each shape with a size for each unit, which is a linear regression."""
    curve, value, unit = form.curve, panel.value[:, None], panel.unit
    pivot, end = curve.path._pivots[0], np.maximum(clock[panel.last], 1e-9)[:, None]
    grids = {name: grid for name, grid in curve.path._shapes().items() if name in curve.names}
    if "rate" in grids:
        grids["rate"] = grids["rate"] / end.max()
    shapes = dict(zip(grids, np.array(list(product(*grids.values()))).T, strict=True))
    shapes["level"] = curve.level_parameter(0.0)

    def params(size: Array) -> list[Array]:
        return [size if name == pivot else shapes[name] for name in curve.names]

    rise = np.maximum(value[panel.last] - (value[panel.first] if curve.free_level else 0.0), 0.05)
    shape = (
        curve.value(clock[:, None], params(curve.solve(pivot, end, rise, params(rise))[0][unit])) / rise[unit]
    )
    if panel.destructive or not form.random:
        panel, unit = panel.gather(np.arange(len(unit)), 0 * unit), 0 * unit
        end, rise = end.max(keepdims=True), np.ones((1, 1))
        shape = curve.value(clock[:, None], params(curve.solve(pivot, end, rise, params(rise))[0]))
    squares, level = panel.sum(shape * shape) + 1e-12, np.zeros((1, shape.shape[1]))
    size = panel.sum(shape * value) / squares
    if curve.free_level:
        mass = panel.sum(shape)
        pull, weight = panel.sum(value) - mass * size, panel.counts[:, None] - mass**2 / squares
        level = level + pull.sum(axis=0) / (weight.sum(axis=0) + 1e-3)
        level = (pull + 0.01 * level) / (weight + 0.01) if "level" in form.effects else level + 0 * pull
        size = size - level * mass / squares
        value = value - level[unit]
    best = np.argmin(np.nan_to_num(((value - size[unit] * shape) ** 2).sum(axis=0), nan=np.inf))
    shapes = {name: shapes[name][best] for name in grids}
    shapes["level"] = curve.level_parameter(level[:, best].mean())
    sizes = np.sort(curve.solve(pivot, end[:, 0], np.maximum(size[:, best], 0.01), params(rise[:, 0]))[0])
    return params(sizes[(len(sizes) - 1) // 2])  # type: ignore[return-value]


def _scan_each(form: Form, panel: Panel, clock: Array) -> list[float]:
    """Stretch one parameter at a time, from a Custom path's initial values or else from 1."""
    curve = form.curve
    initial = getattr(curve.path, "initial", {})
    values = [float(np.sign(initial.get(name, 1.0))) for name in curve.names]
    if curve.free_level:
        values[0] = curve.level_parameter(0.0)
    for _ in range(4):
        places = range(curve.free_level, len(values))
        trials = np.repeat(np.array(values)[:, None], len(places) * len(_STRETCHES) + 1, axis=1)
        for count, place in enumerate(places):
            trials[place, 1 + count * len(_STRETCHES) :][: len(_STRETCHES)] *= _STRETCHES
        errors = ((curve.value(clock[:, None], list(trials)) - panel.value[:, None]) ** 2).sum(axis=0)
        best = np.argmin(np.nan_to_num(errors, nan=np.inf))
        if not errors[best] < 0.5 * errors[0]:
            break
        values = trials[:, best].tolist()
    return values
