"""A model moved onto a box around a window, where it can be solved in modes."""

import functools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from sdelang.estimation.local.window import Window
from sdelang.language.axes import Axis
from sdelang.language.fields import Field, field_at
from sdelang.language.modes import Modes
from sdelang.language.spde import SPDE, modes_of_fields


def ends_of(points: np.ndarray, margin: float = 0.0) -> tuple[float, float]:
    """Return the outer faces of the first and the last cell, moved out by a share of the length."""
    low, high = 1.5 * points[0] - 0.5 * points[1], 1.5 * points[-1] - 0.5 * points[-2]
    return float(low - margin * (high - low)), float(high + margin * (high - low))


def wraps(window: Window, axis: int) -> bool:
    """Return whether the frames go on as smoothly from the last cell to the first as between any others."""
    every = slice(None, None, window.values[0].size // 2**18 + 1)
    for values in (np.moveaxis(own[:, every], axis + 2, 0) for own in window.values):
        bends = np.diff(np.concatenate([values[-2:], values, values[:1]]), 2, axis=0).reshape(
            len(values) + 1, -1
        )
        seam, inside = bends[:2] ** 2, bends[2:-1] ** 2
        if not np.isfinite(seam).any() or np.nanmean(seam) > 1.5 * np.nanmean(inside) or len(values) < 8:
            return False
        # Two quiet edges join smoothly too, but then they have nothing in common.
        if not np.nanvar(values[0] - values[-1]) < (np.nanvar(values[0]) + np.nanvar(values[-1])) / 2:
            return False
    return True


def covers(window: Window) -> bool:
    """Return whether the frames reach to within a cell of every end of the fields' own domain."""
    pairs = zip(window.fields[0].axes, window.grid, strict=True)
    return all(np.allclose(axis.ends, ends_of(x), rtol=0, atol=1.01 * np.diff(x).max()) for axis, x in pairs)


def box_axes(window: Window, periodic: Sequence[bool], margin: float = 0.0) -> tuple[Axis, ...]:
    rows = zip(window.fields[0].args, window.grid, periodic, strict=True)
    ends = ((x, *ends_of(points, margin * (not flag)), flag) for x, points, flag in rows)
    return tuple(
        Axis(x, sp.Float(a), sp.Float(b), "periodic" if flag else "neumann") for x, a, b, flag in ends
    )


def on_box(model: SPDE, axes: tuple[Axis, ...] | None, counts: tuple[int, ...]) -> SPDE:
    """Return the model with so many modes on these axes, or on its own. A spectrum of numbers is interpolated."""
    equations, old = model._template, model._modes
    if axes is not None:
        nodes = sp.Tuple(*equations.state, *equations.expressions).atoms(Field)
        moved = {u: field_at(u.name, axes, u.orders, u.args) for u in nodes}
        state = tuple(moved[u] for u in equations.state)
        equations = replace(equations.map(lambda e: e.xreplace(moved)), state=state, edges=())
    modes = Modes(equations.state[0].axes, counts if len(counts) > 1 else counts[0])
    if old.spectrum:
        modes = replace(
            modes, spectrum=tuple(np.interp(modes.eigenvalues, old.eigenvalues, old.strengths, right=0))
        )
    return model._with_equations(replace(equations, modes=modes))


def functions_on(model: SPDE, grid: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return each field's eigenfunctions on a grid, as (modes, points)."""
    found = []
    for modes in modes_of_fields(model._template):
        each = [axis.values(count, x) for axis, count, x in zip(modes.axes, modes.counts, grid, strict=True)]
        found.append(functools.reduce(np.kron, each)[modes.places])
    return found
