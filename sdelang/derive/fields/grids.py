"""Between values on a user's grid and the coefficients of modes."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import sympy as sp

from sdelang.data.columns import match_columns
from sdelang.data.stacking import as_floats
from sdelang.data.trajectories import Trajectories, require_trajectories
from sdelang.derive.fields.boundaries import liftings
from sdelang.derive.fields.transforms import along_axes
from sdelang.errors import DataError, ModelError, warn
from sdelang.language.axes import Axis
from sdelang.language.model import Model
from sdelang.language.modes import Modes
from sdelang.language.spde import modes_of_fields
from sdelang.language.symbols import t
from sdelang.memory import shortfall

# Beyond this condition number, a grid has gaps in which the modes are free to swing.
_WORST_CONDITION = 100


def modes_of(model: Any, verb: str) -> Modes:
    if not isinstance(model, Model) or model._template.modes is None:
        hint = " For a fit, pass result.model." if hasattr(model, "model") else ""
        raise ModelError(f"{verb} takes an sl.SPDE, not {type(model).__name__}.{hint}")
    return model._template.modes


def grid_in_header(data: Trajectories) -> np.ndarray | None:
    """The columns' names as positions, if they are numbers and do not just count the columns."""
    try:
        points = np.array(data.names or ["none"], dtype=float)
    except ValueError:
        return None
    return (
        None if all(name.isdigit() for name in data.names or ()) and np.all(np.diff(points) == 1) else points
    )


def held_modes(model: Model, data: Trajectories, modes: Any = None) -> tuple[np.ndarray, list[int]]:
    """The modes to use, and the column of the data that holds each."""
    count = len(modes_of(model, "modes=")) * len(model.state)
    if len(model.state) > 1:
        return np.arange(count), list(match_columns(model._columns, data))
    numbered = [re.fullmatch(r".+_(\d+)", name) for name in data.names or [""]]
    named = (
        [int(match[1]) for match in numbered if match]
        if all(numbered) and set(data.names or ()) & set(model._columns)
        else None
    )
    if data.particles is not None:
        raise DataError("An SPDE's data are (paths, times, modes). For values on a grid, use sl.project.")
    if grid_in_header(data) is not None:
        raise DataError(
            f"The columns {', '.join((data.names or ())[:3])}, … look like points of a grid, and an SPDE is fitted "
            "to modes. Turn the values into modes with sl.project."
        )
    if modes is None:
        chosen = np.array([k for k in named if k < count] if named else range(count))
    else:
        chosen = (
            np.arange(count)[modes]
            if isinstance(modes, slice)
            else np.array(list(modes) if np.iterable(modes) else [])
        )
    if (
        chosen.dtype.kind not in "iu"
        or chosen.ndim != 1
        or len(set(chosen)) < len(chosen)
        or not 0 <= chosen.min() <= chosen.max() < count
    ):
        raise ModelError(
            f"modes must be different whole numbers from 0 to {count - 1}, such as range({count // 2}, {count})."
        )
    if named and set(chosen.tolist()) <= set(named):
        columns = {mode: column for column, mode in enumerate(named)}
        return chosen, [columns[mode] for mode in chosen.tolist()]
    if named or data.dim not in (len(chosen), count):
        raise DataError(
            f"The data's {data.dim:,} column(s) do not hold the {len(chosen):,} modes that are wanted. Say which "
            "modes they hold with modes=[...], or turn values on a grid into modes with sl.project."
        )
    return chosen, list(range(data.dim)) if data.dim == len(chosen) else chosen.tolist()


def project(
    model: Model, values: Any, grid: Any, dt: float | None = None, *, times: Any = None
) -> Trajectories:
    """Turn a field's values on a grid into the coefficients of its modes, by least squares.

    Parameters
    ----------
    model : SPDE
        Gives the domain and the modes.
    values : array or dict
        (times, *grid) or (paths, times, *grid); for several fields, a dict of those by name.
        A frame with any NaN is missing as a whole.
    grid : array, tuple of arrays or dict
        The points along each axis. They need not be evenly spaced.
    dt, times
        As for `Trajectories`.

    Returns
    -------
    Trajectories
        With a column for each mode.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> u = sl.Field("u", {x: (0, sp.pi)})
    >>> heat = sl.SPDE({u: sl.laplacian(u) * sl.dt + sl.wiener("W")}, modes=3)
    >>> grid = np.linspace(0, np.pi, 50)
    >>> frames = np.outer([1.0, 0.5], np.sin(2 * grid) * np.sqrt(2 / np.pi))
    >>> abs(sl.project(heat, frames, grid, dt=0.1).values[0].round(3))
    array([[0. , 1. , 0. ],
           [0. , 0.5, 0. ]])
    """
    nodes, names = _nodes(modes_of(model, "project"), grid), [field.name for field in model.state]
    given = (
        {str(key): own for key, own in values.items()} if isinstance(values, Mapping) else {names[0]: values}
    )
    if given.keys() != set(names):
        raise DataError(f"values must be a dict with an array for each of {names}.")
    arrays = [_checked(as_floats(given[name]), tuple(map(len, nodes))) for name in names]
    if len({array.shape for array in arrays}) > 1:
        raise DataError(
            f"The fields have the shapes {[array.shape for array in arrays]}. They need one grid and clock."
        )
    frames, tables = arrays[0].shape[1], []
    clock = Trajectories(np.zeros((len(arrays[0]), frames, 1)), dt, times=times)
    each = zip(
        names, arrays, modes_of_fields(model._template), liftings_on(model, clock.times, nodes), strict=True
    )
    for name, array, modes, lifting in each:
        inner, rows = array - lifting, zip(modes.axes, modes.counts, nodes, strict=True)
        tensor = along_axes(inner.reshape(len(array) * frames, -1), [_least_squares(*row) for row in rows])
        _check_boundaries(name, modes.axes, nodes, inner.reshape(-1, *array.shape[2:]))
        tables.append(tensor[:, modes.places].reshape(len(array), frames, -1))
    return Trajectories(np.concatenate(tables, axis=2), dt, times=times, names=model._columns)._changed(
        _is_projected=True
    )


def liftings_on(model: Model, times: np.ndarray, nodes: Sequence[np.ndarray]) -> list[Any]:
    """Return what each field has beside its modes, for the edges' sake, as (paths, times, *grid) or 0."""
    if not model._template.edges:
        return [0.0] * len(model.state)
    variables, functions = (t, *model._template.variables), liftings(model._written)
    if missing := sorted(map(str, sp.Tuple(*functions).free_symbols - set(variables))):
        raise ModelError(f"The edges need a value for {', '.join(missing)}. Give one with model.subs.")
    times = np.atleast_2d(times)[(..., *[None] * len(nodes))]
    mesh = np.meshgrid(*nodes, indexing="ij", sparse=True)
    return sp.lambdify(variables, list(functions), dummify=True)(times, *mesh)


def _checked(array: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Return a field's values as (paths, times, *grid)."""
    if array.shape[-len(shape) :] != shape or array.ndim - len(shape) not in (1, 2):
        raise DataError(
            f"For this grid, values must be (times, {str(shape).strip('(,)')}), or have paths first; got {array.shape}."
        )
    if np.isinf(array).any():
        raise DataError(
            "The values hold an infinite number. Replace it by NaN to treat that frame as missing."
        )
    if (missing := np.isnan(array).reshape(-1, math.prod(shape))).any(axis=1).all():
        place = np.unravel_index(np.argmax(missing.sum(axis=0)), shape)
        raise DataError(
            f"Every frame has a missing value, most often at grid index {', '.join(map(str, place))}, and such a frame "
            "is missing as a whole. Leave that point out of the values and the grid, or interpolate it."
        )
    return array.reshape(-1, *array.shape[-len(shape) - 1 :])


def reconstruct(model: Model, data: Trajectories, grid: Any) -> Any:
    """Turn the coefficients of modes into a field's values on a grid.

    Parameters
    ----------
    model : SPDE
        Gives the domain and the modes.
    data : Trajectories
        Modes that they do not hold count as zero.
    grid : array, tuple of arrays or dict
        The points along each axis. They need not be evenly spaced.

    Returns
    -------
    ndarray or dict
        (paths, times, *grid). For several fields, a dict of those by name.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> u = sl.Field("u", {x: (0, sp.pi)})
    >>> heat = sl.SPDE({u: sl.laplacian(u) * sl.dt + sl.wiener("W")}, modes=3)
    >>> data = sl.simulate(heat, sp.sin(x), t_end=1, dt=0.1, seed=0)
    >>> sl.reconstruct(heat, data, [np.pi / 6, np.pi / 2])[0, 0].round(3)
    array([0.5, 1. ])
    """
    modes = modes_of(model, "reconstruct")
    require_trajectories(data, "reconstruct")
    (chosen, columns), nodes = held_modes(model, data), _nodes(modes, grid)
    values = as_floats(data.values)
    if too_large := shortfall(16.0 * math.prod(values.shape[:2]) * math.prod(map(len, nodes))):
        raise DataError(f"The field on this grid takes {too_large}. Use fewer points, paths or times.")
    fields, each = (
        {},
        zip(
            model.state, modes_of_fields(model._template), liftings_on(model, data.times, nodes), strict=True
        ),
    )
    for k, (field, own, lifting) in enumerate(each):
        held, tensor = chosen // len(own) == k, np.zeros((math.prod(values.shape[:2]), math.prod(own.counts)))
        tensor[:, own.places[chosen[held] % len(own)]] = values.reshape(len(tensor), -1)[
            :, np.array(columns)[held]
        ]
        rows = zip(own.axes, own.counts, nodes, strict=True)
        flat = along_axes(tensor, [axis.values(count, points) for axis, count, points in rows])
        fields[field.name] = flat.reshape(*values.shape[:2], *map(len, nodes))
        fields[field.name] += lifting
    return fields if len(fields) > 1 else fields.popitem()[1]


def _nodes(modes: Modes, grid: Any) -> list[np.ndarray]:
    axes = modes.axes
    try:
        if isinstance(grid, Mapping):
            grid = [{str(key): own for key, own in grid.items()}[axis.symbol.name] for axis in axes]
        nodes = [np.array(own, dtype=float) for own in ([grid] if np.ndim(grid[0]) == 0 else grid)]
        valid = len(nodes) == len(axes) and all(own.ndim == 1 and len(own) for own in nodes)
    except (TypeError, ValueError, LookupError):
        valid = False
    if not valid:
        raise DataError(
            f"grid must be a flat array of points for each of {[a.symbol for a in axes]}, not a mesh."
        )
    for axis, points in zip(axes, nodes, strict=True):
        (low, high), slack = axis.ends, 1e-6 * axis.length
        if not (low - slack <= points.min() and points.max() <= high + slack):
            raise DataError(
                f"The grid has {axis.symbol} from {points.min():g} to {points.max():g}, but the field's domain is "
                f"{low:g} to {high:g}. Shift or scale one of them."
            )
    return nodes


def _least_squares(axis: Axis, count: int, points: np.ndarray) -> np.ndarray:
    """Each point weighs as much as the stretch that is nearest to it. On an even grid this is the discrete
    transform.
    """
    order = np.argsort(points)
    roots = np.empty(len(points))
    roots[order] = np.sqrt(
        abs(np.diff([axis.ends[0], *(points[order][1:] + points[order][:-1]) / 2, axis.ends[1]]))
    )
    if axis.boundary == "periodic":
        roots[order[[0, -1]]] = np.sqrt(np.mean(roots[order[[0, -1]]] ** 2))
    design = axis.values(count, points) * roots
    singular = np.linalg.svd(design, compute_uv=False)
    if (resolved := np.count_nonzero(singular > singular[0] / _WORST_CONDITION)) < count:
        raise DataError(
            f"The grid is too coarse for the modes: its {len(points)} points along {axis.symbol} tell apart {resolved} "
            f"functions, and the model has {count}. Use fewer modes, or a finer grid that covers the domain."
        )
    return roots[:, None] * np.linalg.pinv(design)


def _check_boundaries(
    name: str, axes: Sequence[Axis], nodes: Sequence[np.ndarray], frames: np.ndarray
) -> None:
    frames = np.nan_to_num(frames[:: len(frames) // 200 + 1])
    for k, (axis, points) in enumerate(zip(axes, nodes, strict=True)):
        walls = (end for end, kind in zip(axis.ends, axis.kinds, strict=True) if kind == "dirichlet")
        for end in walls if len(points) > 2 else ():
            near, next_ = np.argsort(abs(points - end))[:2]
            # The mean over time, carried on in a straight line to the wall.
            first, second = (frames.take(n, axis=k + 1).mean(axis=0) for n in (near, next_))
            wall = first + (first - second) * abs(points[near] - end) / (
                abs(points[next_] - points[near]) or np.inf
            )
            if np.mean(wall**2) > 0.25 * np.mean(frames**2) > 0:
                warn(
                    f"{name} is far from zero at {axis.symbol} = {end:g}, where a Dirichlet boundary holds it at zero. "
                    "Declare its values there with edges=, or fit sl.Frames, which need no boundary condition."
                )
                return
