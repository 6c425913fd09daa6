"""The kernels of the forward recursion. They read the Gaussian filter's tape, and hold its update for each regime."""

import functools
import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import sympy as sp

from sdelang.codegen.kernel import Filter, Kernel
from sdelang.derive.assignments import Assignments, real, reals
from sdelang.derive.filtering.moments import Moments
from sdelang.derive.filtering.prediction import EVALUATION, SUBSTEPS, least_variances
from sdelang.derive.filtering.state_space import StateSpace, state_space
from sdelang.derive.filtering.switching import mixed, stepped, transition_chances, weighed
from sdelang.derive.filtering.update import update
from sdelang.derive.model.canonical import EVEN_STEP, STEP, TIME, System
from sdelang.estimation.likelihoods.kalman.kernels import (
    COUNTS,
    SKIPPED,
    fields_of,
    kernel_of,
    kicked,
    numbered,
    point_of,
)
from sdelang.language.primitives import IfPositive
from sdelang.language.regimes import in_regime
from sdelang.language.spaces.basis import Shaped


def _taken(
    steps: Assignments,
    space: StateSpace,
    point: Mapping[sp.Symbol, sp.Expr],
    results: Sequence[sp.Expr],
    tag: str,
) -> list[sp.Expr]:
    """Return results of another space at a point. Their definitions join these steps, under names of their own."""
    kernel = kernel_of(space, (), point, results)
    names = {symbol: real(f"{symbol}_{tag}") for symbol, _ in kernel.assignments}
    steps.definitions |= {names[symbol]: value.xreplace(names) for symbol, value in kernel.assignments}
    return [result.xreplace(names) for result in results]


@functools.lru_cache(maxsize=64)
def regime_kernels(
    system: System, shapes: tuple[Shaped, ...], continuous: bool, even: bool, detailed: bool
) -> Filter:
    """Return the filter. It carries each regime's weight and moments, and records a row's loss and whether it counts.

    A `detailed` one records instead the weights before the row, the joint chances of each regime in the step to the row
    and in the next, and each regime's innovation and variance for each column.
    """
    whole, count = state_space(system, shapes), len(system.equations.regimes) - 2
    fields, dim, predicting, steps = (
        fields_of(whole),
        len(whole.state),
        Assignments("ahead"),
        Assignments("glue"),
    )
    weights, carried = reals("share", count), numbered("moment")
    befores, predicted, afters, innovations = (
        [Moments.of(carried, dim, False, False) for _ in weights],
        [],
        [],
        [],
    )
    length, place = (
        IfPositive(SUBSTEPS - EVALUATION, STEP / SUBSTEPS, 0),
        (EVALUATION + int(continuous) * sp.S.Half) / SUBSTEPS,
    )
    for k, before in enumerate(befores):
        space = state_space(replace(system, equations=in_regime(system.equations, k)), shapes)
        moved = stepped(space, before, space.assignments.let(length) if continuous else STEP, continuous).flat
        predicted += [
            weights[k],
            *_taken(predicting, space, point_of(space, before.mean, place), moved, f"in{k}"),
        ]
        after, news, _ = update(space, before, fields["seen"], sp.S.Zero)
        results = [*kicked(space, after).flat, *(e for innovation in news for e in innovation[:2])]
        results = _taken(
            steps, space, point_of(space, before.mean, sp.S.One, fields["inputs"]), results, f"at{k}"
        )
        afters.append(before.like(values := iter(results)))
        innovations.append(list(zip(values, values, strict=True)))
    skipped, live = SKIPPED, []
    for seen in fields["seen"]:
        present = steps.let(IfPositive(sp.Abs(seen) + 1, 1, 0))
        live.append(steps.let(IfPositive(skipped, 0, present)))
        skipped = steps.let(skipped - present)
    squares, precisions = [], []
    for own in innovations:
        inverses = [steps.let(IfPositive(variance, 1 / variance, sp.nan)) for _, variance in own]
        squares.append(
            steps.sum(
                IfPositive(on, value**2 * inverse, 0)
                for on, (value, _), inverse in zip(live, own, inverses, strict=True)
            )
        )
        precisions.append(
            sp.Mul(
                *(
                    IfPositive(on, inverse / (2 * sp.pi), 1)
                    for on, inverse in zip(live, inverses, strict=True)
                )
            )
        )
    filtered, loss = weighed(steps, weights, squares, precisions)
    centre = [
        steps.sum(weight * own.mean[i] for weight, own in zip(filtered, afters, strict=True))
        for i in range(dim)
    ]
    rates = _taken(
        steps,
        whole,
        point_of(whole, centre, sp.S.One, fields["inputs"]),
        whole.switching[: count * count],
        "rate",
    )
    chances = transition_chances(
        steps, [rates[k * count :][:count] for k in range(count)], EVEN_STEP if even else STEP
    )
    joint = [
        [steps.let(filtered[i] * IfPositive(STEP, chances[i][j], int(i == j))) for j in range(count)]
        for i in range(count)
    ]
    renewed = [e for weight, moments in mixed(steps, joint, afters) for e in (weight, *moments.flat)]
    counts = steps.let(IfPositive(sp.Add(*live), COUNTS, 0))
    recorded = [IfPositive(counts, loss, 0), counts]
    if detailed:
        columns = (
            IfPositive(on, e, 0)
            for own in innovations
            for on, pair in zip(live, own, strict=True)
            for e in pair
        )
        recorded = [*weights, *itertools.chain(*joint), *columns]
    carry = [e for weight, before in zip(weights, befores, strict=True) for e in (weight, *before.flat)]
    inputs = (*carry, SKIPPED, EVALUATION, *itertools.chain(*fields.values()))
    constants = (*whole.constants, *least_variances(dim), EVEN_STEP)
    return Filter(
        Kernel(inputs, constants, tuple(predicting.definitions.items()), (*predicted, SKIPPED)),
        Kernel(inputs, constants, tuple(steps.definitions.items()), (*renewed, skipped, *recorded)),
    )


@functools.lru_cache(maxsize=64)
def switching_kernel(space: StateSpace) -> Kernel:
    """Return the rates row by row and then the chances at the start, from the variables, the inputs and the time."""
    return kernel_of(space, (*space.variables, *space.inputs, TIME), {}, space.switching)
