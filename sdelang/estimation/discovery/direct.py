"""Searching for the unknowns of an SDE in its increments: the drift's first, and then the noise's."""

import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.data.trajectories import Trajectories
from sdelang.derive.model.dependence import slot_derivative
from sdelang.estimation.discovery.evidence import Evidence
from sdelang.estimation.discovery.moments import Dynamics, Moment, Points, expression_at
from sdelang.estimation.discovery.refine import Formula
from sdelang.estimation.discovery.search import search
from sdelang.estimation.discovery.terms import Terms
from sdelang.estimation.increments.kinds import increments_for
from sdelang.language.calls import Call, calls_in
from sdelang.language.model import Model
from sdelang.language.spaces.elementary import Elementary
from sdelang.language.unknown import Unknown
from sdelang.progress import advance

# The search reads so many increments at most, in stretches of this length. The fit that follows reads them all.
_MOST_POINTS, _STRETCH = 2_000_000, 1024
_MOST_ROUNDS, _SEEDS = 4, 8
# Evidence is the same if each cell has moved by less than a twentieth of its error, and of its weight.
_SETTLED = 0.05**2


class Found(NamedTuple):
    """The outcome of the search for one unknown."""

    evidence: Evidence
    formulas: list[Formula]  # the cheapest first
    arguments: tuple[sp.Expr, ...]
    sample: np.ndarray  # of its arguments on the data: (points, arguments)


def place_of(model: Model, unknown: Unknown, exact: bool) -> tuple[int, ...] | None:
    """Return the equation whose increments show an unknown, or None if only a fit can show it.

    Products of increments show the noise only if they are `exact`: without errors of measurement or hidden states.
    """
    equations = model._template
    calls = [node for node in calls_in(*equations.expressions) if node.source == unknown]
    if model._kind != "sde" or equations.jumps or equations.drawn or len(calls) > 1 or any(calls[0].orders):
        return None
    if calls_in(*calls[0].args) or not sp.Tuple(*calls[0].args).free_symbols.isdisjoint(model.parameters):
        return None
    states = range(len(equations.moved))
    places = [(i,) for i in states], [*((i, i) for i in states), *itertools.combinations(states, 2)] * exact
    holding = (place for place in itertools.chain(*places) if expression_at(equations, place).has(calls[0]))
    if (place := next(holding, None)) is None:
        return None
    expression = expression_at(equations, place)
    others = {node.source for node in calls_in(expression)}.intersection(model.unknowns)
    is_linear = len(place) > 1 or not calls_in(slot_derivative(expression, calls[0]))
    return place if is_linear and all(isinstance(other.space, Elementary) for other in others) else None


def points_of(model: Model, data: Trajectories, correlated: bool) -> Points:
    """Return the increments of the states. If they are `correlated`, an earlier point says where each belongs."""
    increments = increments_for(model._latent, data, timed=True)
    keep = increments.keep.copy()
    if correlated:
        shift = increments.n_particles
        keep[shift:], keep[:shift] = keep[shift:] & keep[:-shift], False
    rows = np.flatnonzero(keep)
    rows = rows[np.arange(len(rows)) // _STRETCH % math.ceil(max(len(rows), 1) / _MOST_POINTS) == 0]
    batch = increments.batch(rows)
    starts, changes = np.vstack([batch.states.T, batch.times]), np.vstack([batch.changes.T, batch.steps])
    starts, changes = np.ascontiguousarray(starts), np.ascontiguousarray(changes)
    if not correlated:
        return Points(starts, changes, starts)
    return Points(
        starts, changes, np.array(increments.starts(rows - 1)), _block_length(changes[: len(model.state)])
    )


def _block_length(changes: np.ndarray) -> int:
    """Return how many increments span enough time for the motion to match the errors of measurement, or to forget."""
    centred = changes - changes.mean(axis=1, keepdims=True)
    correlations = np.nan_to_num(
        np.sum(centred[:, 1:] * centred[:, :-1], axis=1) / np.sum(centred**2, axis=1)
    )
    # Errors of variance R give a correlation of −R / (ΣΔt + 2R), and the two parts of a block match at 2R / ΣΔt.
    lengths = np.where(correlations < 0, -2 * correlations / (1 + 2 * correlations).clip(0.02), 0)
    return int(np.clip(np.ceil(lengths.max()), 1, changes.shape[1] // 256 + 1))


@np.errstate(all="ignore")
def search_increments(
    dynamics: Dynamics, points: Points, places: Mapping[Unknown, tuple[int, ...]]
) -> dict[Unknown, Found]:
    """Return the formulas for each unknown. The dynamics are left at the best ones."""
    calls: dict[Any, Call] = {node.source: node for node in calls_in(*dynamics.equations.expressions)}
    moments = {unknown: Moment(dynamics, points, calls[unknown], place) for unknown, place in places.items()}
    rates, some = points.changes / points.steps, points.some

    def of_drift() -> Callable[..., tuple[np.ndarray, np.ndarray]]:
        bias = dynamics.step_bias(points, some)
        return lambda i: (rates[i], bias[i])

    found = _settled({u: m for u, m in moments.items() if len(m.place) == 1}, of_drift)
    if len(found) == len(moments):
        return found
    residuals = rates - dynamics.drift(points.starts)
    bias = dynamics.step_bias(points, slice(None))
    # Each state's own residuals say how much of the step's bias they hold.
    shares = np.nan_to_num(np.sum(residuals * bias, axis=1) / np.sum(bias**2, axis=1)).clip(0, 1)
    residuals -= shares[:, None] * bias
    plain, added = dynamics.noise_bias(points, residuals, some)

    def products(i: int, j: int) -> tuple[np.ndarray, np.ndarray]:
        bias = plain[i] * added[j] + added[i] * plain[j] + 4 / 3 * added[i] * added[j]
        return residuals[i] * residuals[j] * points.steps, bias * points.steps[some]

    found |= _settled({u: m for u, m in moments.items() if len(m.place) == 2}, lambda: products)
    # The variances come first, since they bound the covariances.
    for unknown in sorted((u for u in places if len(places[u]) == 2), key=lambda u: len(set(places[u]))):
        formulas = found[unknown].formulas
        first = next((k for k, formula in enumerate(formulas) if _is_sound(moments[unknown], formula)), 0)
        found[unknown] = found[unknown]._replace(formulas=formulas[first:])
    return found


def _is_sound(moment: Moment, formula: Formula) -> bool:
    """Adopt a formula for the noise, and return whether its entry of Σ is then possible at every point."""
    dynamics, (i, j) = moment.dynamics, moment.place
    dynamics.formulas[moment.node.source] = formula
    entry, first, second = (
        dynamics.at(dynamics.covariance[a][b], moment.points.starts) for a, b in ((i, j), (i, i), (j, j))
    )
    return bool((entry > 0 if i == j else entry**2 < first * second).all())


Observer = Callable[[], Callable[..., tuple[np.ndarray, np.ndarray]]]


def _settled(moments: Mapping[Unknown, Moment], observer: Observer) -> dict[Unknown, Found]:
    """Return the formulas. Polynomials are quick to find, and give the real search its weights and its step's bias."""
    spaces = {u: u.space for u in moments if isinstance(u.space, Elementary)}
    plain = {
        u: Elementary((), degree=space._degree_for(len(moments[u].nodes))) for u, space in spaces.items()
    }
    # Left free from the start, the bias would be taken up by terms that imitate it.
    _repeated(moments, plain, observer, continuous=True)
    if wider := [moments[u] for u, space in spaces.items() if space.functions or space.patterns]:
        observe = observer()
        for moment in wider:
            moment.look_for_waves(observe(*moment.place)[0])
    return _repeated(moments, spaces, observer, continuous=False)


def _repeated(
    moments: Mapping[Unknown, Moment],
    spaces: Mapping[Unknown, Elementary],
    observer: Observer,
    continuous: bool,
) -> dict[Unknown, Found]:
    """Search, take the evidence anew from the residuals of what was found, and search on until it stays the same."""
    found = dict[Unknown, Found]()
    for _ in range(_MOST_ROUNDS if spaces else 0):
        observe, settled = observer(), True
        for unknown, space in spaces.items():
            moment, before = moments[unknown], found.get(unknown)
            evidence = moment.evidence(*observe(*moment.place), continuous)
            if before and _agree(before.evidence, evidence):
                continue
            formulas = search(evidence, space, _seeds(before.formulas) if before else [])
            found[unknown] = Found(
                evidence, formulas, moment.node.args, moment.arguments[:, moment.points.some].T
            )
            settled = False
            if formulas:
                moment.adopt(formulas[0], evidence)
            advance("searches")
        if settled:
            break
    return found


def _seeds(formulas: list[Formula]) -> list[Terms]:
    """Return the cheapest formulas, and the likeliest of each size."""
    by_size = {formula.size: formula for formula in sorted(formulas, key=lambda formula: -formula.loss)}
    return [formula.terms for formula in (*formulas[:_SEEDS], *by_size.values())]


def _agree(old: Evidence, new: Evidence) -> bool:
    """Return whether the cells' values and weights have changed too little to change any choice."""
    ratios = np.nan_to_num(new.root / old.root, nan=1.0, posinf=0.0)
    change = new.net(new.target - old.target * ratios)
    return bool(max(change @ change / new.rows, np.mean((ratios - 1) ** 2)) < _SETTLED)
