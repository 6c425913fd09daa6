"""The values of some parameters and unknowns that meet moment conditions, with their errors."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
import sympy as sp

from sdelang.derive.fields.local import Column, Term
from sdelang.errors import FitError
from sdelang.estimation.local.moments import Moments, whitening
from sdelang.estimation.local.tables import Known
from sdelang.language.unknown import Unknown

_STARTS, _DECADES, _MOST_LINEARISATIONS = 30, 7, 50


class Unknowns:
    """Parameters and the weights of unknown functions, as one vector."""

    def __init__(self, keys: Sequence[Any], known: Known) -> None:
        self.keys = tuple(keys)
        ends = np.cumsum(
            [0, *(known[key].basis.size if isinstance(key, Unknown) else 1 for key in keys)]
        ).tolist()
        self.places, self.size = dict(zip(keys, map(slice, ends, ends[1:]), strict=False)), ends[-1]

    def vector(self, known: Known) -> np.ndarray:
        return np.concatenate(
            [
                [],
                *(
                    np.ravel(known[key].weights if isinstance(key, Unknown) else known[key])
                    for key in self.keys
                ),
            ]
        )

    def into(self, known: Known, vector: np.ndarray) -> dict[Any, Any]:
        """Return the known values with these in place of their own."""
        new = dict(known)
        for key, place in self.places.items():
            own = vector[place].tolist()
            new[key] = replace(known[key], weights=tuple(own)) if isinstance(key, Unknown) else own[0]
        return new


class Coefficients:
    """The function from known values to the coefficients of a table's rows."""

    def __init__(self, terms: Sequence[Term], places: Mapping[Column, np.ndarray]) -> None:
        self.terms = tuple(terms)
        self.rows = sorted({row for term in terms for row in places[term.column].tolist()})
        self.instruments = sorted(
            {row for term in terms if not term.is_correction for row in places[term.column].tolist()}
        )
        self._slots = [np.searchsorted(self.rows, places[term.column]) for term in terms]
        self._symbols = list(sp.ordered(sp.Tuple(*(term.coefficient for term in terms)).free_symbols))
        self._function = sp.lambdify(self._symbols, [term.coefficient for term in terms], dummify=True)

    def __call__(self, known: Known, origin: Known) -> np.ndarray:
        """`origin` has the values at which the table was made."""
        found, sizes = (
            np.zeros(len(self.rows)),
            self._function(*(np.float64(known[p]) for p in self._symbols)),
        )
        for term, slots, size in zip(self.terms, self._slots, sizes, strict=True):
            if (node := term.column.node) is not None:
                size = size * np.subtract(
                    known[node.source].weights, origin[node.source].weights if term.change_of else 0
                )
            elif term.change_of is not None:
                size = size * (known[term.change_of] - origin[term.change_of])
            found[slots] += size
        return found


# Some conditions, and the function from the vector of unknowns to their coefficients.
Block = tuple[Moments, Callable[[np.ndarray], np.ndarray]]


class Solution(NamedTuple):
    vector: np.ndarray
    root: np.ndarray  # times its transpose, the covariance
    loose: np.ndarray  # which entries the conditions leave undetermined
    misfit: float
    strengths: np.ndarray  # Shea's partial R² of the instruments for each entry, times their independent rows

    @property
    def variances(self) -> np.ndarray:
        return np.sum(self.root**2, axis=1)


def _gaps(blocks: Sequence[Block], vector: np.ndarray) -> np.ndarray:
    gaps = np.concatenate(
        [moments.design @ function(vector) - moments.target for moments, function in blocks]
    )
    return np.nan_to_num(gaps, nan=1e100).clip(-1e100, 1e100)


def jacobian(
    function: Callable[[np.ndarray], np.ndarray], vector: np.ndarray, linear: bool = False
) -> np.ndarray:
    steps = np.where(vector == 0, 1.0, abs(vector)) * (1 if linear else 1e-5)
    return np.column_stack(
        [
            (function(vector + e) - function(vector - e)) / (2 * h)
            for e, h in zip(np.diag(steps), steps, strict=True)
        ]
    )


def _inverse(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the pseudo-inverse, and which columns take part in a dependence."""
    sizes = np.linalg.norm(matrix, axis=0)
    scaled = matrix / np.where(sizes > 0, sizes, 1)
    inverse = np.linalg.pinv(scaled, 1e-8)
    return inverse / np.where(sizes > 0, sizes, 1)[:, None], np.einsum("ij,ji->i", inverse, scaled) < 1 - 1e-4


def _is_linear(blocks: Sequence[Block], size: int) -> bool:
    first, second = np.random.default_rng(0).uniform(0.5, 2, (2, size))
    values = [
        np.concatenate([function(own) for _, function in blocks])
        for own in (first, second, 3 * second - 2 * first)
    ]
    return np.allclose(values[2], 3 * values[1] - 2 * values[0], rtol=1e-9, atol=0)


def _searched(gaps: Callable[[np.ndarray], np.ndarray], start: np.ndarray, tries: int) -> np.ndarray:
    """Return the best of descents from the start and from other magnitudes. Of equals, it is the most positive."""
    random, found = np.random.default_rng(0), []

    def descended(units: np.ndarray) -> tuple[float, np.ndarray]:
        """Each descent is in units of its start, since a parameter may be of any size."""
        descent = scipy.optimize.least_squares(
            lambda z: gaps(z * units), np.ones(len(start)), x_scale="jac", max_nfev=60
        )
        return descent.cost, descent.x * units

    for k in range(tries):
        sizes = np.where(start == 0, 1.0, start) * 10 ** (
            _DECADES * k / tries * random.uniform(-1, 1, len(start))
        )
        found.append(descended(sizes * (random.choice([1, -1], len(start)) if k % 3 == 2 else 1)))
    least, best = min(found, key=lambda pair: pair[0])
    for _ in range(_DECADES):
        before, (least, best) = best, descended(best)
        if np.allclose(best, before, rtol=1e-3, atol=0):
            break
    negative = np.flatnonzero(best < 0).tolist()
    for some in (*itertools.combinations(negative, 2), *itertools.combinations(negative, 1)):
        flipped = np.where(np.isin(range(len(best)), some), abs(best), best)
        best = flipped if np.sum(gaps(flipped) ** 2) / 2 <= least * (1 + 1e-9) + 1e-9 else best
    return best


def widening(blocks: float) -> float:
    """Return the factor by which errors from so few blocks must grow for two of them to cover 95%."""
    freedom = max(blocks - 1, 0.5)
    return math.sqrt((freedom + 1) / freedom) * float(scipy.special.stdtrit(freedom, 0.975)) / 1.96


@np.errstate(all="ignore")
def solve(
    blocks: Sequence[Block], start: np.ndarray, search: bool = True, span: np.ndarray | None = None
) -> Solution:
    """Return the two-stage least-squares solution, within any `span`. Its errors hold those of discretisation."""
    if span is not None:
        inner = [(moments, lambda vector, f=function: f(span @ vector)) for moments, function in blocks]
        found = solve(inner, np.linalg.lstsq(span, start)[0], search)
        strengths = np.full(len(start), np.median(found.strengths) if span.size else np.inf)
        return Solution(
            span @ found.vector, span @ found.root, abs(span) @ found.loose > 0, found.misfit, strengths
        )
    if not len(start):
        return Solution(
            start, np.zeros((0, 0)), np.zeros(0, bool), float(np.sum(_gaps(blocks, start) ** 2)), start
        )
    linear = _is_linear(blocks, len(start))
    vector = (
        0 * start if linear else _searched(lambda own: _gaps(blocks, own), start, _STARTS if search else 1)
    )
    changes = [np.nan_to_num(jacobian(function, vector, linear)) for _, function in blocks]
    slopes = [moments.design @ own for (moments, _), own in zip(blocks, changes, strict=True)]
    inverse, loose = _inverse(np.nan_to_num(np.vstack(slopes)))
    vector = vector - inverse @ _gaps(blocks, vector) if linear else vector
    sums: dict[tuple[int, ...], np.ndarray] = {}
    biases = np.zeros((len(vector), 2))
    for (moments, function), own in zip(
        blocks, np.split(inverse, np.cumsum([*map(len, slopes)])[:-1], axis=1), strict=True
    ):
        coefficients = function(vector)
        sums[moments.shape] = sums.get(moments.shape, 0) + moments.scores(coefficients, own) * widening(
            moments.blocks
        )
        biases += own @ moments.biases(coefficients)
    # Lattices of different scales see the same noise, to a degree that their blocks do not show.
    root = np.hstack([*(own * len(sums) ** 0.25 for own in sums.values()), biases])
    whole = sum(
        own.T @ moments.gram @ own / moments.spread**2
        for (moments, _), own in zip(blocks, changes, strict=True)
    )
    shares = np.sum(whitening(np.asarray(whole)) ** 2, axis=0) / np.sum(inverse**2, axis=1)
    strengths = np.nan_to_num(shares / (1 - shares).clip(1e-9)) * min(
        moments.independent for moments, _ in blocks
    )
    return Solution(vector, root, loose, float(np.sum(_gaps(blocks, vector) ** 2)), strengths)


def relinearised(step: Callable[[Known], Solution], unknowns: Unknowns, known: Known) -> dict[Any, Any]:
    """Return the values at which a `step`, which solves the model linearised about them, stands still."""
    vector, before = unknowns.vector(known), np.full(unknowns.size, np.inf)
    scalars = np.concatenate(
        [[isinstance(key, sp.Symbol)] * (own.stop - own.start) for key, own in unknowns.places.items()]
    )
    share, last = 1.0, np.zeros(unknowns.size)
    for _ in range(_MOST_LINEARISATIONS):
        found = step(unknowns.into(known, vector))
        change = found.vector - vector
        if np.all(abs(change) <= 0.03 * np.sqrt(found.variances) + 1e-9 * abs(vector)):
            return unknowns.into(known, found.vector)
        # A parameter changes by a factor of three at most, unless two steps in a row agree on where it should go.
        wild = scalars & (vector != 0) & (abs(found.vector - before) > 0.2 * abs(found.vector))
        near = np.clip(found.vector, *np.sort([vector / 3, 3 * vector], axis=0))
        move = np.where(wild, near, found.vector) - vector
        # A step that undoes the one before has overshot.
        share = share / 2 if np.sum(move * last / (found.variances + 1e-300)) < 0 else min(1.25 * share, 1)
        vector, before, last = vector + share * move, found.vector, move
    names = ", ".join(key.name for key in unknowns.keys)
    raise FitError(f"The search for {names} did not settle. Give starting values with initial={{...}}.")
