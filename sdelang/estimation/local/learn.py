"""Finding the SPDE of some frames: the terms of each drift, and then the form of each noise."""

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from sdelang.codegen.runtime.blas import ONE_BLAS_THREAD
from sdelang.data.frames import Frames
from sdelang.derive.fields.local import Column, drift_terms, is_rough
from sdelang.errors import FitError
from sdelang.estimation.combinations import Options, resolve
from sdelang.estimation.local.boxes import box_axes, wraps
from sdelang.estimation.local.estimate import Estimate, estimate
from sdelang.estimation.local.fit import fit_frames
from sdelang.estimation.local.library import library_of
from sdelang.estimation.local.noise import Scatter, level_of, squared_tests
from sdelang.estimation.local.selection import elected, votes_on
from sdelang.estimation.local.tables import tabulate
from sdelang.estimation.local.window import Window, window_on
from sdelang.estimation.notes import Note
from sdelang.estimation.result.fit import Fit
from sdelang.estimation.result.summary import selection_note
from sdelang.estimation.selection.pastis import price_of_a_term
from sdelang.language.field_noise import conserved
from sdelang.language.fields import Field, field_at
from sdelang.language.spde import SPDE
from sdelang.language.symbols import dt, wiener
from sdelang.progress import progress

# The forms of a noise's variance, the simplest first: the power of the field, and whether it is conserved.
_FORMS = ((0, False), (0, True), (1, False), (1, True), (2, False))
# A simpler form is kept unless another halves its misfit. Neighbouring squares overlap by the second factor.
_BETTER, _OVERLAP = 0.5, 4
_SHARED = 0.1  # the correlation from which two fields share a noise


def _window(frames: Frames) -> Window:
    """Return the window with fields on its own box, which are periodic where the frames are."""
    domain = {sp.Symbol(name): (points[0], points[-1]) for name, points in frames.grid.items()}
    window = window_on(frames, [Field(name, domain) for name in frames.names])
    axes = box_axes(window, [wraps(window, axis) for axis in range(len(domain))])
    return window._replace(fields=tuple(field_at(u.name, axes, u.orders, u.args) for u in window.fields))


def _name(stem: str, field: Field, window: Window) -> str:
    return stem if len(window.fields) == 1 else f"{stem}_{field.name}"


def _unused(name: str, window: Window) -> sp.Symbol:
    taken = {own.name for own in (*window.fields, *window.fields[0].args)}
    return sp.Symbol(next(own for k in itertools.count() if (own := name + "_" * k) not in taken))


def _form_of(field: int, scatters: Sequence[Scatter], window: Window) -> tuple[int, bool]:
    """Return the form of the noise that fits best across scales and values of the field."""
    u, (square, slopes) = window.fields[field], squared_tests(len(window.grid))
    columns = [Column(u**power, test) for power in range(3) for test in (square, *slopes)]
    designs, targets = [], []
    for scatter, table in zip(
        scatters, tabulate(window, columns, [own.scale for own in scatters], {}), strict=True
    ):
        rows = table.values.reshape(3, 1 + len(slopes), *table.values.shape[1:])
        moments = scatter.moments(
            field, field, np.array([rows[p, 1:].sum(0) if kept else rows[p, 0] for p, kept in _FORMS])
        )
        designs.append(moments.design)
        targets.append(moments.target)
    design, target = np.vstack(designs), np.concatenate(targets)
    misfits = target @ target - (target @ design).clip(0) ** 2 / np.sum(design**2, axis=0)
    # A root needs a field that is no more negative than a camera makes it.
    lowest = np.nanquantile(window.values[field][:, :: window.values[field].size // 2**18 + 1], 0.01)
    positive, best = (
        lowest > -4 * np.sqrt(scatters[0].cameras[field].value) - 0.05 * window.spreads()[field],
        0,
    )
    for k, (power, _) in enumerate(_FORMS):
        if (positive or power != 1) and misfits[k] + 2 * _OVERLAP * price_of_a_term(len(_FORMS)) < misfits[
            best
        ] * (_BETTER if k > 1 else 1):
            best = k
    return _FORMS[best]


def _noises(found: Estimate, window: Window) -> list[sp.Expr]:
    scatter, noises, forms = found.scatters[0], list[sp.Expr](), dict[int, tuple[int, bool]]()
    increments = [wiener(_unused("d" + _name("W", u, window), window).name[1:]) for u in window.fields]
    for k, u in enumerate(window.fields):
        if found.solved or len(window.times) < 5 or not any(own.has_noise(k) for own in found.scatters):
            noises.append(sp.S.Zero)
            continue
        power, keeps = forms[k] = _form_of(k, found.scatters[:3], window)
        noise = _unused(_name("sigma", u, window), window) * increments[k]
        for j in (j for j in forms if j < k and forms[j] == forms[k] == (0, False)):
            shared, own = level_of(scatter.squares(j, k)), (np.nanmean(scatter.squares(n, n)) for n in (j, k))
            if abs(shared.value) > max(4 * shared.error, _SHARED * np.sqrt(np.prod([*own]))):
                noise += _unused(f"sigma_{u.name}_{window.fields[j].name}", window) * increments[j]
        noise *= u ** sp.Rational(power, 2)
        noises.append(conserved(noise) if keeps else noise)
    return noises


def _drift(u: Field, terms: Sequence[sp.Expr], window: Window) -> sp.Expr:
    return sp.Add(*(sp.Symbol(f"{_name('f', u, window)}[{term}]") * term for term in terms))


def _without_idle_constant(terms: list[sp.Expr], u: Field, found: Estimate, window: Window) -> list[sp.Expr]:
    """Drop a constant that only makes up for the part of a squared gradient that the grid does not resolve."""
    rough = any(is_rough(own.column.value) for term in terms for own in drift_terms(term, (), u))
    if not rough or sp.S.One not in terms:
        return terms
    values = window.values[window.fields.index(u)]
    growth = np.nanmean(values[:, -1] - values[:, 0]) / np.ptp(window.times)
    idle = abs(found.known[_drift(u, [sp.S.One], window)]) < abs(growth) / 2
    return [term for term in terms if term != 1 or not idle]


def learn_fields(frames: Frames, degree: int, options: Options) -> Fit:
    """Return the fit of the selected SPDE, whose fields are on the box of the frames."""
    with (
        ONE_BLAS_THREAD,
        progress("selecting", "scales"),
        np.errstate(all="ignore"),
        warnings.catch_warnings(action="ignore", category=RuntimeWarning),
    ):
        window = _window(frames)
        fields, library = window.fields, library_of(window.fields, degree, window.shape[2:])
        resolve(SPDE(dict.fromkeys(fields, 0)), options, frames)
        kept = [[library[k] for k in elected(votes)] for votes in votes_on(window, library)]
        first = estimate(
            SPDE({u: _drift(u, own, window) * dt for u, own in zip(fields, kept, strict=True)}),
            window,
            options,
        )
        kept = [_without_idle_constant(own, u, first, window) for u, own in zip(fields, kept, strict=True)]
        rows = zip(fields, kept, _noises(first, window), strict=True)
        equations = {u: _drift(u, own, window) * dt + noise for u, own, noise in rows}
    if not any(equations.values()):
        raise FitError(
            "No term stands out from the noise of these frames. Declare the equation as an sl.SPDE and use sl.fit, "
            "which needs far fewer data than a search."
        )
    result = fit_frames(SPDE(equations), frames, options)
    if "noise" in result.diagnostics.flags:
        length = _unused("length", window)
        smooth = SPDE(equations, spectrum=lambda eigenvalue: 1 / (1 + length**2 * eigenvalue))
        width = first.scatters[0].scale[0].width
        rival = fit_frames(smooth, frames, replace(options, initial={length: width}))
        result = rival if rival[length].value > 2 * rival[length].stderr else result
    note = Note(selection_note(sum(map(len, kept)), len(library) * len(fields)))
    return result._with_notes([*result._notes, note])
