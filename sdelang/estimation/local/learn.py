"""Finding the SPDE of some frames: the terms of each drift, and then the form of each noise."""

import contextlib
import itertools
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import sympy as sp

from sdelang.codegen.runtime.blas import ONE_BLAS_THREAD
from sdelang.data.frames import Frames
from sdelang.derive.fields.local import Column, drift_terms, is_rough
from sdelang.errors import FitError
from sdelang.estimation.combinations import Options, resolve
from sdelang.estimation.diagnostics.record import Finding
from sdelang.estimation.local.boxes import box_axes, wraps
from sdelang.estimation.local.estimate import Estimate, estimate
from sdelang.estimation.local.fit import fit_frames
from sdelang.estimation.local.library import library_of
from sdelang.estimation.local.noise import Scatter, level_of, squared_tests
from sdelang.estimation.local.rerun import rerun
from sdelang.estimation.local.selection import agreement, elected, votes_on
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
# A simpler form is kept unless another has a quarter of its misfit, and pays its price. Squares overlap fourfold.
_BETTER, _WORTH = 0.25, 8 * price_of_a_term(len(_FORMS))
# A term must be so many errors large in the final fit too, and half of the votes must agree with the terms.
_ERRORS, _AGREEMENT = 3.0, 0.5
# The model is run again for at most so many values and frames.
_VALUES_RUN, _FRAMES_RUN = 200_000, 200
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
    # Whether it is conserved shows across scales. How it grows with the field shows within each.
    keeps = bool(np.diff(_misfits(np.vstack(designs), np.concatenate(targets))[:2])[0] < -_WORTH)
    misfits = dict(zip(_FORMS, _misfits(designs[0], targets[0]), strict=True))
    # A root needs a field that is no more negative than a camera makes it.
    lowest = np.nanquantile(window.values[field][:, :: window.values[field].size // 2**18 + 1], 0.01)
    positive = lowest > -4 * np.sqrt(scatters[0].cameras[field].value) - 0.05 * window.spreads()[field]
    best = 0, keeps
    for form in (own for own in _FORMS if own[1] == keeps and (positive or own[0] != 1)):
        best = form if misfits[form] + _WORTH < _BETTER * misfits[best] else best
    return best


def _misfits(design: np.ndarray, target: np.ndarray) -> np.ndarray:
    return target @ target - (target @ design).clip(0) ** 2 / np.sum(design**2, axis=0)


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
            passed = np.sqrt(scatter.passed(j) * scatter.passed(k))
            if abs(shared.value) > max(4 * shared.error + passed, _SHARED * np.sqrt(np.prod([*own]))):
                noise += _unused(f"sigma_{u.name}_{window.fields[j].name}", window) * increments[j]
        noise *= u ** sp.Rational(power, 2)
        noises.append(conserved(noise) if keeps else noise)
    return noises


def _coefficient(u: Field, term: sp.Expr, window: Window) -> sp.Symbol:
    return sp.Symbol(f"{_name('f', u, window)}[{term}]")


def _drift(u: Field, terms: Sequence[sp.Expr], window: Window) -> sp.Expr:
    return sp.Add(*(_coefficient(u, term, window) * term for term in terms))


def _significant(
    kept: list[list[sp.Expr]], window: Window, options: Options
) -> tuple[list[list[sp.Expr]], Estimate]:
    """Return the terms that stand when they are fitted together, and that fit."""
    while True:
        found = estimate(
            SPDE({u: _drift(u, own, window) * dt for u, own in zip(window.fields, kept, strict=True)}),
            window,
            options,
        )
        sizes = {}
        for k, term in ((k, term) for k, own in enumerate(kept) for term in own):
            key = _coefficient(window.fields[k], term, window)
            sizes[k, term] = abs(found.known[key]) / np.linalg.norm(found.root[found.unknowns.places[key]])
        if min(sizes.values(), default=np.inf) > _ERRORS:
            return kept, found
        weakest = min(sizes, key=lambda own: sizes[own])
        kept = [[term for term in own if (k, term) != weakest] for k, own in enumerate(kept)]


def _doubts(result: Fit, frames: Frames, share: float) -> Iterator[Finding]:
    if share < _AGREEMENT:
        yield Finding(
            "scale",
            f"Only {share:.0%} of the sizes of patch choose these terms, so no short equation describes the frames, or "
            "they cannot tell several apart. Declare the equation that you expect, and use sl.fit.",
        )
    count = np.clip(_VALUES_RUN * len(frames.times) // frames.values[frames.names[0]][0].size, 3, _FRAMES_RUN)
    start = frames._changed(
        values={name: own[:1, :count] for name, own in frames.values.items()}, times=frames.times[:count]
    )
    (run,) = rerun(result, start, 1, np.random.default_rng(0))
    if any(np.isnan(own[0, -1]).all() for own in run.values.values()):
        yield Finding("unstable", "Its simulation blows up, so the formula holds only among the data.")


def _without_idle_constant(terms: list[sp.Expr], u: Field, found: Estimate, window: Window) -> list[sp.Expr]:
    """Drop a constant that only makes up for the part of a squared gradient that the grid does not resolve."""
    rough = any(is_rough(own.column.value) for term in terms for own in drift_terms(term, (), u))
    if not rough or sp.S.One not in terms:
        return terms
    values = window.values[window.fields.index(u)]
    growth = np.nanmean(values[:, -1] - values[:, 0]) / np.ptp(window.times)
    idle = abs(found.known[_coefficient(u, sp.S.One, window)]) < abs(growth) / 2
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
        votes = votes_on(window, library)
        supports = list(map(elected, votes))
        kept, first = _significant([[library[k] for k in own] for own in supports], window, options)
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
        with contextlib.suppress(FitError):
            rival = fit_frames(smooth, frames, replace(options, initial={length: width}))
            # A length below a cell is no smoothness, but some other misfit.
            shortest = max(2 * rival[length].stderr, min(np.diff(points).min() for points in window.grid))
            result = rival if rival[length].value > shortest else result
    note = Note(selection_note(sum(map(len, kept)), len(library) * len(fields)))
    doubts = list(_doubts(result, frames, min(map(agreement, votes, supports))))
    return replace(result, diagnostics=result.diagnostics._with(doubts))._with_notes([*result._notes, note])
