"""A transition's loss path by path. The information is an arrow: a block for each path, tied by what they share."""

import functools
from typing import NamedTuple

import numpy as np
import sympy as sp

from sdelang.derive.densities.euler import nuisance_symbols
from sdelang.derive.densities.terms import Transition
from sdelang.derive.model.dependence import Estimand, Roles, estimand_of
from sdelang.estimation.likelihood import PathSums
from sdelang.estimation.likelihoods.euler.pointwise import Pointwise
from sdelang.estimation.problem.problem import Problem
from sdelang.language.calls import Call
from sdelang.language.spaces.basis import Shaped


class _Derived(NamedTuple):
    pointwise: (
        Pointwise  # the loss, the score by each slot, the information's entries, and the arguments of calls
    )
    slots: list[sp.Expr]
    entries: list[tuple[int, int]]


@functools.lru_cache(maxsize=64)
def _derived(
    transition: Transition,
    roles: Roles,
    noiseless: tuple[int, ...],
    shapes: tuple[Shaped, ...],
    estimands: tuple[Estimand, ...],
) -> _Derived:
    terms = transition.terms(roles, noiseless, estimands)
    unset, definitions = dict.fromkeys(terms.settings, sp.S.Zero), terms.assignments.definitions
    definitions.update({symbol: value.xreplace(unset) for symbol, value in definitions.items()})
    arguments = (arg for slot in terms.slots if isinstance(slot, Call) for arg in slot.args)
    results = (
        sp.sympify(e).xreplace(unset)
        for e in (terms.value, *terms.score, *terms.information.values(), *arguments)
    )
    nuisance = [symbol for symbol in nuisance_symbols(noiseless).values() if symbol in terms.slots]
    return _Derived(
        Pointwise(roles, shapes, results, terms.assignments, nuisance), terms.slots, list(terms.information)
    )


@np.errstate(all="ignore")
def path_sums(
    problem: Problem, transition: Transition, theta: np.ndarray, estimands: tuple[Estimand, ...]
) -> PathSums:
    """Return each path's loss, with its derivatives by these estimands."""
    pointwise, slots, entries = _derived(
        transition, problem.roles, problem.noiseless, problem.shapes, estimands
    )
    places, sums = [problem.places[estimand_of(slot)] for slot in slots], PathSums.zeros(problem)
    for batch in problem.increments.sampled.batches():
        table = pointwise(problem, theta, batch)
        values, scores, weights, arguments = np.split(table, np.cumsum([1, len(slots), len(entries)]))
        designs = []
        for slot in slots:
            if isinstance(slot, Call):
                points, arguments = np.split(arguments, [len(slot.args)])
                designs.append(problem.bases[slot.source.index].dense_design(points.T, slot.orders))
            else:
                designs.append(np.ones((len(batch.rows), 1)))
        paths, firsts = np.unique(problem.paths._path_of(batch.rows), return_index=True)
        sums.value[paths] += np.add.reduceat(values[0], firsts)
        for place, score, design in zip(places, scores, designs, strict=True):
            sums.score[paths, place] += np.add.reduceat(score[:, None] * design, firsts)
        for (a, b), weight in zip(entries, weights, strict=True):
            for left, right in {(a, b), (b, a)}:
                weighted = weight[:, None] * designs[right]
                sums.information[places[left], places[right]] += designs[left].T @ weighted
                if slots[left] in problem.varying:
                    row = problem.varying.index(slots[left])
                    sums.rows[paths, row, places[right]] += np.add.reduceat(weighted, firsts)
    return sums
