"""Fitting an SPDE to frames, and the result in the user's terms."""

import math
import warnings
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np
import sympy as sp

from sdelang.codegen.runtime.blas import ONE_BLAS_THREAD
from sdelang.data.frames import Frames
from sdelang.data.trajectories import Trajectories
from sdelang.derive.fields.grids import reconstruct
from sdelang.errors import DataError, ModelError
from sdelang.estimation.combinations import FORWARD_SOLVE, Options, resolve
from sdelang.estimation.local.checks import diagnose
from sdelang.estimation.local.estimate import Estimate, estimate
from sdelang.estimation.local.spaces import argument_values
from sdelang.estimation.local.window import Window, window_on
from sdelang.estimation.notes import CAUTION, ILL_POSED, Note, notes_of
from sdelang.estimation.result.estimates import FunctionEstimate, ParameterEstimate, histogram_of
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.result.summary import rounded, selection_note, wrong_sign
from sdelang.language.calls import calls_in
from sdelang.language.fitted import Expansion
from sdelang.language.model import Model
from sdelang.language.spde import SPDE, is_plain
from sdelang.language.unknown import Unknown
from sdelang.progress import progress

# Along each axis, in 1, 2 and 3 dimensions, for a model that was declared without modes.
MOST_MODES = (1024, 256, 48)


def needs_frames(model: Any, data: Any) -> bool:
    """Return whether these are modes of a model that has no likelihood for them."""
    return isinstance(model, SPDE) and isinstance(data, Trajectories) and not is_plain(model._template)


def _as_frames(model: SPDE, data: Trajectories) -> Frames:
    if np.ndim(data.times) > 1 or np.ptp(data._lengths):
        raise DataError("The paths of such fields must share their times. Fit them one by one.")
    modes = model._modes
    cells = ((np.arange(count) + 0.5) / count for count in modes.counts)
    grid = {
        axis.symbol: axis.ends[0] + axis.length * own for axis, own in zip(modes.axes, cells, strict=True)
    }
    values = reconstruct(model, data, grid)
    return Frames(values if len(model.state) > 1 else {model.state[0].name: values}, grid, times=data.times)


def fit_frames(model: Model, data: Any, options: Options) -> Fit:
    """Return the fit, with its warnings only among its notes."""
    if not isinstance(model, SPDE):
        raise ModelError(
            f"Frames are fitted by an sl.SPDE, not {type(model).__name__}. To find one, use sl.learn(frames)."
        )
    frames = data if isinstance(data, Frames) else _as_frames(model, data)
    method = resolve(model, options, frames)
    if options.modes is not None or options.samples or options.substep:
        raise ModelError("modes=, samples= and substep= mean nothing to a local fit. Leave them out.")
    window = window_on(frames, model.state)._replace(is_quiet=not any(model.covariance))
    with (
        ONE_BLAS_THREAD,
        progress("fitting", "passes"),
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
    ):
        found = estimate(model, window, options)
        values, estimates, rows = _in_user_terms(found, model, window)
        fitted = model._with(values)
        diagnostics = diagnose(found, model, fitted, window)
    if model._modes.wanted is None:
        fitted = fitted._with_modes([min(len(x), MOST_MODES[len(window.grid) - 1]) for x in window.grid])
    result = Fit(
        model=fitted,
        method=FORWARD_SOLVE if found.solved else str(method.route.name),
        loglik=math.nan,
        increments=sum(
            int(np.count_nonzero(own[:, k + 1] == own[:, k + 1]))
            for own in window.values
            for k in range(len(window.times) - 1)
        )
        if window.gappy
        else len(window.fields) * window.values[0][:, 1:].size,
        notes=(),
        _free=len(rows) - sum(int(own.sum()) for own in found.dropped.values()),
        _estimates=estimates,
        diagnostics=diagnostics,
        coarse=True,
        measurement_covariance=np.diag([own.value for own in found.cameras]),
        _joint=found.root[rows],
        _digest=f"{zlib.crc32(np.ascontiguousarray(window.values[0][0, :2]).tobytes()):x}",
    )
    signs = [
        text
        for key, value in values.items()
        if isinstance(key, sp.Symbol)
        for text in wrong_sign(key, value.value)
    ]
    faults = [
        Note(text, ILL_POSED)
        for flag, text in zip(diagnostics.flags, diagnostics.advice, strict=True)
        if flag == "ill-posed"
    ]
    return result._with_notes([*notes_of(_remarks(found, window)), *notes_of(signs, CAUTION), *faults])


def _in_user_terms(
    found: Estimate, model: SPDE, window: Window
) -> tuple[dict[Any, Any], dict[str, Any], list[int]]:
    """Return the model's values, the estimates, and their rows in the root of the covariance."""
    values: dict[Any, Any] = {}
    estimates: dict[str, Any] = {}
    rows: list[int] = []
    for key in (*model.parameters, *model.unknowns):
        place, value = found.unknowns.places[key], found.known[key]
        root, kept = found.root[place], ~found.dropped.get(key, np.zeros(place.stop - place.start, bool))
        rows += range(place.start, place.stop)
        if not isinstance(key, Unknown):
            error = float(np.linalg.norm(root))
            values[key] = rounded(float(value * kept[0]), 1 / max(error, 1e-6 * abs(value), 1e-300))
            estimates[key.name] = ParameterEstimate(key.name, values[key].value, error)
            continue
        basis, node = (
            value.basis,
            next(own for own in calls_in(*model._template.expressions) if own.source == key),
        )
        errors = np.linalg.norm(basis.to_user @ root, axis=1) * kept
        # Terms that cancel one another need more digits than their own errors suggest.
        sensitivities = (
            np.linalg.norm(basis.from_user, axis=0) / np.linalg.norm(root, axis=1).clip(1e-300).max()
        )
        coefficients = map(rounded, (basis.to_user @ value.weights * kept).tolist(), sensitivities.tolist())
        values[key] = Expansion(key.name, basis, value.weights, tuple(coefficients))
        written = next(own for own in calls_in(*model._written.expressions) if own.source == key)
        density = histogram_of(argument_values(window, written, found.known))
        estimates[key.name] = FunctionEstimate(values[key], node.args, root @ root.T, errors, density)
    return values, estimates, rows


def _remarks(found: Estimate, window: Window) -> Iterator[str]:
    if found.solved:
        start = "the smoothed first frame" if found.solved.is_anchored else "a start that was fitted too"
        yield f"The equation was solved forward from {start}, with {found.solved.edges}."
    else:
        each = zip(window.fields[0].args, found.chosen.table.scale, strict=True)
        widths = " and ".join(f"{2.355 * bumps.width:.3g} wide in {x}" for x, bumps in each)
        frames = min(2 * found.chosen.spans.frames + 1, len(window.times))
        yield f"The patches are {widths}, and {frames} frames long. No boundary condition was used."
    sizes = [
        f"about {math.sqrt(own.value):.2g} in {field}"
        if own.value > 2 * own.error
        else f"below {math.sqrt(own.value + 2 * own.error):.2g} in {field}"
        for field, own in zip(window.fields, found.cameras, strict=True)
        if math.isfinite(own.value + own.error)
    ]
    if sizes:
        yield f"The camera's noise is {', '.join(sizes)}."
    if any(getattr(key, "is_Dummy", False) for key in found.unknowns.keys):
        yield "A squared gradient has a mean that hangs on the grid, so a constant was fitted beside it, and left out."
    for key in (own for own in found.unknowns.keys if isinstance(own, Unknown)):
        for part in (own for own in found.known[key].basis.parts if not own.has_terms):
            yield f"{key.name} has {part.size:,} coefficients: {part.describe()}."
    if found.dropped:
        flags = np.concatenate(list(found.dropped.values()))
        yield selection_note(int((~flags).sum()), len(flags))
