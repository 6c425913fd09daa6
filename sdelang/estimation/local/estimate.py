"""The steps of a local fit: the drift, then the camera and the drift again, then the noise."""

import functools
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import sympy as sp

from sdelang.derive.fields.local import drift_terms
from sdelang.errors import FitError, ModelError
from sdelang.estimation.combinations import Options
from sdelang.estimation.local import forward
from sdelang.estimation.local.drift import (
    FEWEST_FRAMES,
    Candidate,
    Drift,
    Estimation,
    camera_variance,
    patches_for,
)
from sdelang.estimation.local.noise import Level, Noise, Scatter, scatters_of
from sdelang.estimation.local.patches import Scale
from sdelang.estimation.local.solve import Solution, Unknowns, relinearised, solve
from sdelang.estimation.local.spaces import argument_values, starting_values
from sdelang.estimation.local.tables import Known, Table
from sdelang.estimation.local.window import Window
from sdelang.estimation.selection.pastis import price_of_a_term
from sdelang.language.calls import calls_in
from sdelang.language.spde import SPDE
from sdelang.language.unknown import Unknown

# Without process noise, the equation is solved forward if the weak form leaves a relative error above this.
_ROUGH = 0.02
# No solution follows the frames if its residuals are more alike than this, or so many times the camera's variance.
_ALIKE, _LEEWAY = 0.6, 2.0
# The noise needs three steps and their neighbours.
_FEWEST_FOR_A_NOISE = 5


class Estimate(NamedTuple):
    known: Known
    unknowns: Unknowns  # those of the drift first
    root: np.ndarray
    chosen: Candidate
    candidates: list[Candidate]
    scatters: list[Scatter]
    cameras: list[Level]
    noise: Noise
    solved: forward.Forward | None  # if the equation was solved forward
    dropped: dict[Any, np.ndarray]  # with sparse=True, which of each key's terms are zero


class _Drift(NamedTuple):
    estimation: Estimation
    tables: list[Table]
    chosen: Candidate
    candidates: list[Candidate]

    @property
    def known(self) -> dict[Any, Any]:
        return self.estimation.unknowns.into(self.estimation.origin, self.chosen.solution.vector)


def _held(expressions: Sequence[sp.Expr], model: SPDE) -> list[Any]:
    held = {*sp.Tuple(*expressions).free_symbols, *(node.source for node in calls_in(*expressions))}
    return [key for key in (*model.parameters, *model.unknowns) if key in held]


def _fitted_drift(drift: Drift, keys: list[Any], known: Known) -> _Drift:
    scales = patches_for(drift.window, drift.needed)

    def fitted(origin: Known, some: Sequence[Scale]) -> _Drift:
        estimation, tables = Estimation(drift, keys, origin), drift.tables(some, origin)
        return _Drift(estimation, tables, *estimation.chosen(tables))

    def step(like: Candidate, origin: Known) -> Solution:
        estimation, (table,) = Estimation(drift, keys, origin), drift.tables([like.table.scale], origin)
        return solve(estimation.blocks(table, like.spans), estimation.unknowns.vector(origin), search=False)

    found = fitted(known, scales)
    for _ in range(2 * drift.is_linearised):
        # The best scale is known only once the values nearly are.
        known = relinearised(functools.partial(step, like := found.chosen), found.estimation.unknowns, known)
        found = fitted(known, scales)
    if drift.is_linearised:
        table = found.tables[scales.index(like.table.scale)]
        return found._replace(chosen=like._replace(table=table, solution=step(like, known)))
    return found


def _at_best_resolution(model: SPDE, drift: Drift, keys: list[Any], options: Options) -> _Drift:
    """Return the drift with the fewest knots that neither of the next two resolutions contradicts."""
    found: list[_Drift] = []
    best = 0
    for level in range(max((key.space.levels for key in keys if isinstance(key, Unknown)), default=1)):
        known = starting_values(model, drift.window, options.initial, level) | dict.fromkeys(
            drift.offsets, 0.0
        )
        found.append(_fitted_drift(drift, keys, known))
        if level > best + 2 or (level and found[-1].chosen.solution.loose.any()):
            break
        best = level if level and _contradicts(found[-1], found[best], model) else best
    return found[best]


def _contradicts(finer: _Drift, coarser: _Drift, model: SPDE) -> bool:
    for node in (own for own in calls_in(*model._written.drift) if own.source in model.unknowns):
        points = argument_values(finer.estimation.drift.window, node, finer.known)
        points = points[:: len(points) // 2000 | 1]
        own, place = finer.known[node.source], finer.estimation.unknowns.places[node.source]
        errors = np.sum((own.basis.dense_design(points) @ finer.chosen.solution.root[place]) ** 2, axis=1)
        # By chance alone the mean is below 1, since the coarser function shares a part of the errors.
        if np.mean((own.evaluate(points) - coarser.known[node.source].evaluate(points)) ** 2 / errors) > 2:
            return True
    return False


def _pruned(
    blocks: Any, unknowns: Unknowns, known: Known, solution: Solution
) -> tuple[Solution, dict[Any, np.ndarray]]:
    """Drop the least significant term and solve again, until each pays its price."""
    bases = [known[key].basis if isinstance(key, Unknown) else None for key in unknowns.keys]
    to_user, from_user = (
        scipy.linalg.block_diag(*(getattr(b, name, 1.0) for b in bases)) for name in ("to_user", "from_user")
    )
    with_unknowns = any(bases)
    each = [[not with_unknowns] if b is None else [b.has_terms] * b.size for b in bases]
    optional, kept = np.concatenate(each), np.ones(unknowns.size, bool)
    while (optional & kept).any():
        squares = (to_user @ solution.vector) ** 2 / np.sum((to_user @ solution.root) ** 2, axis=1).clip(
            1e-300
        )
        weakest = np.argmin(np.where(optional & kept, squares, np.inf))
        if squares[weakest] > 2 * price_of_a_term(int(optional.sum())):
            break
        kept[weakest] = False
        solution = solve(blocks, solution.vector, False, from_user[:, kept])
    return solution, {key: ~kept[place] for key, place in unknowns.places.items()}


def _loose(unknowns: Unknowns, solution: Solution) -> Iterator[str]:
    places = unknowns.places.items()
    return (key.name for key, own in places if solution.loose[own].any() and isinstance(key, sp.Symbol))


def _require_determined(unknowns: Unknowns, solution: Solution) -> None:
    if names := ", ".join(_loose(unknowns, solution)):
        raise FitError(
            f"The frames cannot determine {names}: their terms are zero or alike on these data. "
            "Give one a value with model.subs, or drop its term."
        )


def estimate(model: SPDE, window: Window, options: Options) -> Estimate:
    equations = model._written
    keys = _held(equations.drift, model)
    others = [
        key
        for key in _held([*itertools.chain(*equations.covariance), *equations.spectrum], model)
        if key not in keys
    ]
    if edges := [key.name for key in (*model.parameters, *model.unknowns) if key not in (*keys, *others)]:
        raise ModelError(
            f"{edges[0]} stands only in the edges, which a local fit does not see. Give it a value."
        )
    drift = Drift(window, [drift_terms(f, model.parameters, model.state[0]) for f in equations.drift])
    first = _at_best_resolution(model, drift, [*keys, *drift.offsets], options)
    unknowns, origin, chosen = first.estimation.unknowns, first.estimation.origin, first.chosen
    _require_determined(unknowns, chosen.solution)
    scatters = scatters_of(drift, first.tables, first.known, origin)
    # A brief noise that is smooth in space also cancels from step to step, but is no camera's.
    pairs = zip(scatters[0].cameras, window.roughness().tolist(), strict=True)
    cameras = [
        Level(min(own.value, most), min(own.error, max(most - own.value, 0) / 2)) for own, most in pairs
    ]
    origin = {**origin} | {
        camera_variance(u): np.nan_to_num(own.value) for u, own in zip(window.fields, cameras, strict=True)
    }
    blocks, dropped = (
        Estimation(drift, unknowns.keys, origin).blocks(chosen.table, chosen.spans),
        dict[Any, np.ndarray](),
    )
    solution = solve(blocks, chosen.solution.vector, search=False)
    if options.sparse:
        solution, dropped = _pruned(blocks, unknowns, origin, solution)
    unsure = chosen.disagreement * (np.sum(solution.root**2, axis=1) > 0)
    known, root = unknowns.into(origin, solution.vector), np.column_stack([solution.root, unsure])
    solved = None
    if keys and not options.sparse and _wants_forward(window, scatters[0], solution):
        solved = _accepted(forward.solve_forward(model, window, keys, known), window, cameras)
    if solved:
        unknowns, root = Unknowns(keys, known), solved.root
        known = unknowns.into(known, solved.vector)
        cameras = [Level(own, own * (2 / window.values[0].size) ** 0.5) for own in solved.variances.tolist()]
    scatters = scatters_of(drift, first.tables, known, origin)
    noise = Noise(drift, equations, others)
    if others and len(window.times) < _FEWEST_FOR_A_NOISE:
        raise FitError(
            f"{len(window.times)} frames cannot tell the noise of the process from the camera's. Leave the noise out "
            f"of the model, or give {others[0].name} a value."
        )
    if others:
        found, own = noise.estimate(scatters, known), Unknowns(others, known)
        _require_determined(own, found)
        known, root = own.into(known, found.vector), scipy.linalg.block_diag(root, found.root)
        unknowns = Unknowns([*unknowns.keys, *others], known)
    return Estimate(
        known, unknowns, root, chosen, first.candidates, scatters, cameras, noise, solved, dropped
    )


def _wants_forward(window: Window, scatter: Scatter, solution: Solution) -> bool:
    if not forward.is_affordable(window):
        return False
    if window.is_quiet and len(window.times) < FEWEST_FRAMES:
        return True
    noisy = any(
        scatter.has_noise(field, errors=4 if window.is_quiet else 2) for field in range(len(window.fields))
    )
    # Over long steps a noise of the process passes for the camera's, and then there is no solution to follow.
    blank = np.all([own.value for own in scatter.cameras] > 0.8 * window.spreads() ** 2)
    rough = np.any(solution.variances > (_ROUGH * solution.vector) ** 2)
    return bool(rough and not noisy and (window.is_quiet or not blank))


def _accepted(solved: forward.Forward | None, window: Window, cameras: list[Level]) -> forward.Forward | None:
    """Return the forward fit if it follows the frames. Of a few profiles it is the only one that long steps leave."""
    if solved is None or (window.is_quiet and len(window.times) < FEWEST_FRAMES and len(window.grid) == 1):
        return solved
    if window.is_quiet and len(window.times) >= FEWEST_FRAMES:
        # A camera's noise may be smooth in space, so only what lasts from frame to frame tells against the solution.
        return None if solved.correlations[0] > _ALIKE else solved
    allowed = [_LEEWAY * own.value + 3 * own.error for own in cameras]
    follows = np.nanmax(solved.correlations) < _ALIKE and not np.any(solved.variances > allowed)
    return solved if follows else None
