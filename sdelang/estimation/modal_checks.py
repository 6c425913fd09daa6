"""Two faults of a fit by modes that its residuals do not show: wrong edges, and modes that the data do not resolve."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from sdelang.data.trajectories import Trajectories
from sdelang.derive.fields.grids import held_modes, modes_of
from sdelang.errors import SdelangError
from sdelang.estimation.combinations import Options
from sdelang.estimation.diagnostics.record import Finding, Findings
from sdelang.estimation.result.estimates import FunctionEstimate
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model

_FRAMES, _FEWEST_MODES = 2000, 8
# An edge shows if the upper modes move together so many times more than independent ones would, and it is this large.
_TOGETHER, _NOTICEABLE = 3.0, 0.1
# A coefficient that is small near an end slows that much of the noise there.
_BRIEF = 0.1
# Half of the modes must change an estimate by this share, and by so many errors.
_CHANGE, _ERRORS = 0.1, 4.0
_REMEDY = "Fit the values as sl.Frames, which need neither a boundary condition nor modes."


def _edges(model: Model, data: Trajectories, options: Options) -> Findings:
    """A value or a slope that should be zero at an end gives all the upper modes one pattern, which fades slowly."""
    modes, (chosen, columns) = modes_of(model, "fit"), held_modes(model, data, options.modes)
    rows = data._rows[:: len(data._rows) // _FRAMES + 1][:, columns]
    rows, indices = rows[np.isfinite(rows).all(axis=1)], modes.indices[chosen]
    for k, axis in enumerate(modes.axes):
        # Along each axis, the modes that are lowest along the others.
        line = ~np.delete(indices, k, axis=1).any(axis=1)
        upper = line & (indices[:, k] >= max(modes.counts[k] // 3, 1))
        index, order = indices[upper, k], int(axis.boundary != "neumann")
        for end in (
            axis.ends[: 1 if axis.boundary == "periodic" else 2] if upper.sum() >= _FEWEST_MODES else ()
        ):
            pattern = (
                axis.values(modes.counts[k], np.array([end]), order)[index, 0] / axis.frequency(index) ** 2
            )
            shares = rows[:, upper] * pattern / (pattern @ pattern)
            together, apart = _lasting(shares)
            # The field's typical value, or its typical slope, on that line.
            typical = np.mean(
                np.sum((rows[:, line] * axis.frequency(indices[line, k]) ** (1 - order)) ** 2, axis=1)
            )
            if together > _TOGETHER * apart and together > _NOTICEABLE**2 * typical / axis.length:
                yield Finding(
                    "edges",
                    f"{model.state[0]} does not meet its {axis.boundary} condition at {axis.symbol} = {end:g}, which "
                    f"biases every rate towards zero. {_REMEDY}",
                )
                return


def _lasting(shares: np.ndarray) -> tuple[float, float]:
    """Return the mean square of the shares' sum, and what independent ones would give.

    The upper modes' own noise is brief, and an edge is as slow as the field. So a lag leaves less of the former.
    """
    sums, whole = shares.sum(axis=1), np.mean(np.sum(shares**2, axis=1))
    best = float(np.mean(sums**2)), float(whole)
    for lag in 2 ** np.arange(int(np.log2(max(len(shares) / 20, 1)))):
        products = sums[lag:] * sums[:-lag]
        doubt = _ERRORS * products.std() * np.sqrt(2 * lag / len(products)) / _TOGETHER
        apart = max(np.mean(np.sum(shares[lag:] * shares[:-lag], axis=1)), doubt, _BRIEF * whole)
        best = max(
            best, (float(products.mean()), float(apart)), key=lambda pair: pair[0] / (pair[1] or np.inf)
        )
    return best


def _values(result: Fit, name: str) -> tuple[np.ndarray, np.ndarray]:
    """Return an estimate and its errors. Those of a function are on the bins of its arguments, weighed by the data."""
    if not isinstance(own := result[name], FunctionEstimate):
        return np.array([own.value]), np.array([own.stderr])
    if own.density is None or own.density.edges.ndim > 1 or own._covariance is None:
        return np.zeros(1), np.ones(1)
    points, weights = (own.density.edges[1:] + own.density.edges[:-1]) / 2, np.sqrt(own.density.density)
    return own(points) * weights, own.stderr(points) * weights


def _modes(
    model: Model, data: Trajectories, options: Options, result: Fit, fit: Callable[..., Fit]
) -> Findings:
    if (
        not data._is_projected
        or options.modes is not None
        or (count := len(modes_of(model, "fit"))) < _FEWEST_MODES
    ):
        return
    try:
        half = fit(model, data, replace(options, modes=range(count // 2)))
    except SdelangError:
        return
    for name in result:
        (whole, _), (part, errors) = _values(result, name), _values(half, name)
        change = np.linalg.norm(whole - part)
        if change > max(_CHANGE * (size := np.linalg.norm(whole)), _ERRORS * np.linalg.norm(errors)):
            yield Finding(
                "modes",
                f"With {count // 2:,} of the {count:,} modes, {name} changes by "
                f"{change / (size + 1e-300):.0%}. The upper "
                f"ones may hold camera noise, the edges, or steps that are too long for them. {_REMEDY}",
            )
            return


def with_modal_checks(
    result: Fit, model: Model, data: Trajectories, options: Options, fit: Callable[..., Fit]
) -> Fit:
    """Return the fit with these flags before any others."""
    trained = any(not unknown.space.linear for unknown in model.unknowns)
    found = [*_edges(model, data, options), *([] if trained else _modes(model, data, options, result, fit))]
    return replace(result, diagnostics=result.diagnostics._with(found))
