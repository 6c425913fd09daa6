"""A few smooth frames, fitted by solving the equation forward from a first frame that is estimated too."""

import functools
import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
import scipy.linalg

from sdelang.codegen.fields.dynamics import dynamics_of
from sdelang.derive.fields.exponential import Stepper
from sdelang.derive.fields.grids import liftings_on
from sdelang.errors import ModelError
from sdelang.estimation.local.boxes import box_axes, covers, functions_on, on_box
from sdelang.estimation.local.drift import FEWEST_FRAMES
from sdelang.estimation.local.noise import correlation
from sdelang.estimation.local.solve import Unknowns
from sdelang.estimation.local.tables import Known
from sdelang.estimation.local.window import Window
from sdelang.language.spde import SPDE

# Along each axis, in 1, 2 and 3 dimensions; and the entries of a Jacobian.
_MOST_MODES, _MOST_ENTRIES, _MOST_FRAMES = (64, 16, 6), 5e6, 400
# A Jacobian may take so many steps, and the square of the modes times its steps may be the second number.
_MOST_STEPS, _MOST_WORK, _MOST_ITERATIONS = 4096, 3e7, 40
# An open window has so much of its length again on each side, whose first frame nobody saw.
_MARGINS, _OPEN, _OPENING = (0.3, 1.0), "open edges", 4.0
# Each later kind of edge must gain this much in the logarithm of the evidence.
_WORTH_OF_AN_EDGE = 3.0
# A first guess of the camera's noise, as a share of the field's spread.
_NOISE = 0.1


class Forward(NamedTuple):
    vector: np.ndarray
    root: np.ndarray
    residuals: np.ndarray  # (times, paths, fields, *grid)
    evidence: float
    edges: str  # in words
    is_exact: bool  # whether the residuals are within the solver's own errors
    is_anchored: bool = False  # whether the first frame alone gave the start

    @property
    def variances(self) -> np.ndarray:
        """Of each field's residuals."""
        return np.array([np.nanmean(own**2) for own in np.moveaxis(self.residuals, 2, 0)])

    @property
    def misses(self) -> bool:
        """Whether the residuals are more alike in time or space than a camera's noise could make them."""
        return not self.is_exact and bool(
            np.nanmax(self.correlations) > max(0.1, 3 / math.sqrt(np.isfinite(self.residuals).sum()))
        )

    @property
    def correlations(self) -> tuple[float, float]:
        """Of the residuals of successive frames, and of neighbouring points."""
        return correlation(self.residuals, 1), correlation(np.moveaxis(self.residuals, -1, 0), 1)


def is_affordable(window: Window) -> bool:
    dim = len(window.grid)
    modes = math.prod(min(len(x), _MOST_MODES[dim - 1]) for x in window.grid) * len(window.fields)
    few = len(window.times) <= (_MOST_FRAMES if dim == 1 else FEWEST_FRAMES - 1)
    return few and modes * len(window.fields) * window.values[0].size <= _MOST_ENTRIES


class _Shooting:
    """Least squares in the unknowns and in each path's first modes, which a weak prior keeps in hand."""

    def __init__(self, model: SPDE, window: Window, unknowns: Unknowns, known: Known) -> None:
        self._model, self._window, self._unknowns, self._known = model, window, unknowns, known
        self._spreads, self.substeps = window.spreads(), 1
        functions = functions_on(model, window.grid)
        self._seen = scipy.linalg.block_diag(
            *(own / size for own, size in zip(functions, self._spreads, strict=True))
        )
        self._data = self._flat(np.stack(window.values, axis=2))
        modes = model._modes
        volume, ranks = math.prod(axis.length for axis in modes.axes), np.linalg.norm(modes.indices, axis=1)
        prior = np.where(ranks > 0, (1 + ranks / 4) ** ((1 + len(modes.axes)) / 2), 1e-4) / math.sqrt(volume)
        firsts = np.nan_to_num([np.nanstd(own[:, 0]) for own in window.values])
        self._prior = np.concatenate([prior / size for size in np.maximum(self._spreads, firsts)])

    def _flat(self, values: np.ndarray) -> np.ndarray:
        scaled = values / self._spreads.reshape(-1, *[1] * len(self._window.grid))
        return scaled.reshape(*scaled.shape[:2], -1)

    def predicted(self, vector: np.ndarray, starts: np.ndarray) -> np.ndarray:
        """Return (starts, times, values), in units of the fields' spreads."""
        known, times = self._unknowns.into(self._known, vector), self._window.times
        model = self._model._with(
            {key: known[key] for key in (*self._model.parameters, *self._model.unknowns)}
        )
        try:
            parts = dynamics_of(model, (times[0], times[-1]), dense=False).parts
        except ModelError:
            return np.full((len(starts), *self._data.shape[1:]), np.nan)
        stepper = functools.cache(lambda step: Stepper(parts, step, "etdrk2", np))
        states, count = [starts], self.substeps if parts.rest else 1
        for time, length in zip(times, np.diff(times), strict=False):
            state, own = states[-1], stepper(float(f"{length / count:.10g}"))
            for k in range(count):
                state = own.advance(state, time + k * own.dt, own.offset)
            states.append(state)
        values = np.stack(states, axis=1) @ self._seen
        if model._template.edges:
            lifted = np.broadcast_arrays(
                self._window.values[0][:1], *liftings_on(model, times, self._window.grid)
            )
            values += self._flat(np.stack(lifted[1:], axis=2))
        return values

    def _cost(self, vector: np.ndarray, starts: np.ndarray, noise: float) -> float:
        gaps = np.where(np.isnan(self._data), 0, self._data - self.predicted(vector, starts))
        return float(np.nan_to_num(np.sum(gaps**2) + np.sum((noise * self._prior * starts) ** 2), nan=np.inf))

    def refine(self, vector: np.ndarray, starts: np.ndarray, tolerance: float) -> bool:
        """Halve the step until that no longer matters, and return whether it came to that."""
        self.substeps = max(self.substeps // 2, 1)
        coarse = self.predicted(vector, starts)
        most = min(_MOST_STEPS, _MOST_WORK / len(self._prior) ** 2) / (len(self._window.times) - 1)
        while self.substeps <= max(most, 1):
            self.substeps *= 2
            if np.sqrt(np.mean((coarse - (coarse := self.predicted(vector, starts))) ** 2)) < tolerance:
                self.substeps //= 2
                return True
        return False

    def first_modes(self, noise: float) -> tuple[np.ndarray, list[np.ndarray]]:
        """Return each path's modes from its first frame alone, and their errors for each unit of that frame's noise."""
        found, roots = [], []
        zero = self.predicted(self._unknowns.vector(self._known), np.zeros((1, len(self._prior))))[0, 0]
        for frame in self._data[:, 0] - np.nan_to_num(zero):
            design = np.vstack([self._seen.T[np.isfinite(frame)], np.diag(noise * self._prior)])
            roots.append(np.linalg.pinv(design)[:, : -len(self._prior)])
            found.append(roots[-1] @ frame[np.isfinite(frame)])
        return np.array(found), roots

    def _by_modes(self, vector: np.ndarray, start: np.ndarray, base: np.ndarray) -> np.ndarray:
        nudges = 1e-6 / self._prior.clip(self._prior[1:].min())
        return (self.predicted(vector, start + np.diag(nudges)) - base) / nudges[:, None, None]

    def _result(
        self, vector: np.ndarray, root: np.ndarray, gaps: Any, evidence: float, edges: str
    ) -> Forward:
        """Return the fit, with errors that grow with the correlation of these gaps."""
        shape, dim = self._window.shape, len(self._window.grid)
        residuals = np.reshape(gaps, (shape[0], -1, len(self._spreads), *shape[2:])).swapaxes(0, 1)
        found = Forward(
            vector,
            root,
            residuals * self._spreads.reshape(-1, *[1] * dim),
            evidence,
            edges,
            bool(np.nanstd(gaps) < 1e-3),
        )
        alike = np.nan_to_num(found.correlations).clip(0, 0.95)
        factors = np.minimum((1 + alike) / (1 - alike), [len(residuals), shape[-1]]) ** np.array([1, dim])
        return found._replace(root=root * math.sqrt(factors.prod()))

    def anchored(self, vector: np.ndarray, noise: float, edges: str) -> Forward | None:
        """Return the fit of the later frames to the solution from the first. Their misfit cannot move the start."""
        (starts, roots), later = self.first_modes(noise), np.isfinite(self._data[:, 1:])
        units = np.where(vector == 0, 1, abs(vector))

        def gaps(scaled: np.ndarray) -> np.ndarray:
            return np.nan_to_num(
                (self._data - self.predicted(scaled * units, starts))[:, 1:][later], nan=1e6
            ).clip(-1e6, 1e6)

        for _ in range(2):
            if not self.refine(vector, starts, 0.02 * noise):
                return None
            descent = scipy.optimize.least_squares(
                gaps, vector / units, x_scale="jac", diff_step=1e-5, max_nfev=_MOST_ITERATIONS
            )
            vector = descent.x * units
        if np.linalg.norm(descent.jac * descent.x, axis=0).min() < 1e-3 * descent.fun.std():
            # A rate has run off to where it no longer matters.
            return None
        influence, base = np.linalg.pinv(descent.jac) * units[:, None], self.predicted(vector, starts)
        own = np.linalg.cholesky(influence @ influence.T + 1e-300 * np.eye(len(vector))) * descent.fun.std()
        found = self._result(
            vector,
            own,
            (self._data - base)[:, 1:],
            -later.sum() * math.log(descent.fun.std() + 1e-300),
            edges,
        )
        shares = zip(
            np.split(influence, np.cumsum(later.sum(axis=(1, 2)))[:-1], axis=1),
            starts,
            base,
            later,
            roots,
            strict=True,
        )
        firsts = [
            noise * part @ self._by_modes(vector, start, run)[:, 1:][:, seen].T @ root
            for part, start, run, seen, root in shares
        ]
        return found._replace(root=np.hstack([found.root, *firsts]), is_anchored=True)

    def _reduced(
        self, vector: np.ndarray, starts: np.ndarray, noise: float
    ) -> Iterator[tuple[np.ndarray, np.ndarray, float]]:
        """Yield for each path the triangular factor of [by its modes, by the unknowns, gaps], its gaps and leverage."""
        base, steps = self.predicted(vector, starts), 1e-5 * np.where(vector == 0, 1, abs(vector))
        by_unknowns = [
            (self.predicted(vector + e, starts) - base) / h
            for e, h in zip(np.diag(steps), steps, strict=True)
        ]
        for k, start in enumerate(starts):
            seen = np.isfinite(self._data[k])
            by_modes = self._by_modes(vector, start, base[k])[:, seen].T
            upper = np.column_stack(
                [by_modes, *(own[k][seen] for own in by_unknowns), (self._data[k] - base[k])[seen]]
            )
            lower = np.column_stack(
                [np.diag(self._prior), np.zeros((len(start), len(vector))), -self._prior * start]
            )
            factor: Any = np.linalg.qr(np.nan_to_num(np.vstack([upper, noise * lower])), mode="r")
            shrunk = np.linalg.solve(factor[: len(start), : len(start)].T, np.diag(noise * self._prior))
            yield factor, self._data[k] - base[k], len(start) - float(np.sum(shrunk**2))

    def joint(self, vector: np.ndarray, edges: str) -> Forward | None:
        """Return the fit of the unknowns and of the start to all frames, which is best if the equation holds."""
        starts, noise, damping, size = self.first_modes(_NOISE)[0], _NOISE, 1e-3, len(self._prior)
        count = int(np.count_nonzero(np.isfinite(self._data)))
        for _ in range(_MOST_ITERATIONS):
            if not self.refine(vector, starts, 0.02 * noise):
                return None
            factors, gaps, used = zip(*self._reduced(vector, starts, noise), strict=True)
            reduced, before = (
                np.vstack([own[size:, size:] for own in factors]),
                self._cost(vector, starts, noise),
            )
            design, sizes = reduced[:, :-1], np.linalg.norm(reduced[:, :-1], axis=0)
            if not np.isfinite(before) or not sizes.all():
                return None
            while damping < 1e6:
                damped = np.vstack([design / sizes, math.sqrt(damping) * np.eye(len(vector))])
                step = np.linalg.lstsq(damped, np.append(reduced[:, -1], 0 * vector))[0] / sizes
                moves = [
                    np.linalg.solve(f[:size, :size], f[:size, -1] - f[:size, size:-1] @ step) for f in factors
                ]
                trial = vector + step, starts + np.array(moves) / (1 + damping / 100)
                if (after := self._cost(*trial, noise)) <= before:
                    (vector, starts), damping = trial, damping / 10
                    break
                damping = max(10 * damping, 0.01)
            earlier, noise = (
                noise,
                max(math.sqrt(np.nansum(np.square(gaps)) / max(count - sum(used) - len(vector), 1)), 1e-4),
            )
            if damping >= 1e6 or (before - after < 1e-3 * noise**2 and abs(earlier / noise - 1) < 0.02):
                break
        volume = sum(np.log(abs(np.diag(own)[:size]) / (earlier * self._prior)).sum() for own in factors)
        evidence = -count * math.log(earlier) - before / (2 * earlier**2) - volume
        root = noise * np.linalg.pinv(design / sizes) / sizes[:, None]
        return self._result(
            vector, root, np.multiply(gaps, math.sqrt(count / max(count - sum(used), 1))), evidence, edges
        )


def _boxes(model: SPDE, window: Window) -> Iterator[tuple[SPDE, str]]:
    """Yield the model with each kind of edge that the frames might have."""
    dim, declared = len(window.grid), covers(window)
    counts = np.array([min(len(x), _MOST_MODES[dim - 1]) for x in window.grid])
    if declared:
        yield on_box(model, None, tuple(counts.tolist())), "the declared boundary"
    if not (
        declared
        and all(axis.boundary == "neumann" for u in window.fields for axis in u.axes)
        and not model._template.edges
    ):
        yield on_box(model, box_axes(window, [False] * dim), tuple(counts.tolist())), "closed edges"
    for margin in _MARGINS[: 1 if dim > 1 else None]:
        wider = (
            (counts * (1 + 2 * margin)).clip(max=_MOST_MODES[dim - 1] * (2 if dim == 1 else 1.25)).astype(int)
        )
        yield on_box(model, box_axes(window, [False] * dim, margin), tuple(wider.tolist())), _OPEN


@np.errstate(all="ignore")
def solve_forward(model: SPDE, window: Window, keys: list[Any], known: Known) -> Forward | None:
    """Return the best fit from about the known values, with the simplest edges that the frames allow, if any works."""
    equations = replace(model._template.with_noises(((),) * len(model.state), ()), spectrum=())
    unknowns, boxes = Unknowns(keys, known), list(_boxes(model._with_equations(equations), window))
    start = unknowns.vector(known)
    if not _is_well_posed(boxes[0][0], known):
        # A rough estimate may give a diffusivity the wrong sign.
        start = abs(start)

    def best_of(fits: Iterable[tuple[SPDE, Forward | None]]) -> Forward | None:
        best = None
        for box, found in fits:
            if found and _is_well_posed(box, unknowns.into(known, found.vector)):
                best = found if best is None or _is_worth(found, best) else best
        return best

    def anchored(noise: float) -> Forward | None:
        shut = ((box, edges) for box, edges in boxes if edges != _OPEN)
        return best_of(
            (box, _Shooting(box, window, unknowns, known).anchored(start, noise, own)) for box, own in shut
        )

    start = first.vector if (first := anchored(_NOISE)) else start
    fits = [(box, _Shooting(box, window, unknowns, known).joint(start, edges)) for box, edges in boxes]
    if (joint := best_of(fits)) is None or not joint.misses:
        return joint or first
    # An open edge can mimic a little of any misfit. If it explains most, the flow through it is real.
    shut = best_of((box, own) for box, own in fits if own and own.edges != _OPEN)
    if shut and np.all(shut.variances > _OPENING * joint.variances):
        return joint
    # Only the part of the residuals that does not last is the camera's.
    camera = np.mean(joint.variances / window.spreads() ** 2) * (1 - max(joint.correlations[0], 0))
    return anchored(math.sqrt(camera)) or joint


def _is_worth(later: Forward, simpler: Forward) -> bool:
    """Return whether other edges fit better and matter. A wider box can gain evidence by the start's prior alone."""
    moved = abs(later.vector - simpler.vector) > np.linalg.norm(later.root, axis=1) / 2
    return later.evidence > simpler.evidence + _WORTH_OF_AN_EDGE and (moved.any() or simpler.misses)


def _is_well_posed(model: SPDE, known: Known) -> bool:
    values = {key: known[key] for key in (*model.parameters, *model.unknowns)}
    return bool(model.unknowns) or not dynamics_of(model._with(values), (0.0, 0.0), dense=False).ill_posed
