"""The kernels of a model's filter, and the one that tabulates its coefficients."""

import functools
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence

import sympy as sp

from sdelang.codegen.kernel import Filter, Kernel
from sdelang.derive.assignments import real, reals
from sdelang.derive.filtering.moments import Moments, symmetric
from sdelang.derive.filtering.prediction import (
    EVALUATION,
    SUBSTEPS,
    RungeKutta,
    by_transition,
    least_variances,
)
from sdelang.derive.filtering.state_space import StateSpace
from sdelang.derive.filtering.update import update
from sdelang.derive.model.canonical import STEP, TIME
from sdelang.language.inputs import LINEAR
from sdelang.language.primitives import Dot, IfPositive

# The fields of a tape, but for the observations and the inputs.
END, COUNTS, TRANSITION = real("end"), real("counts"), real("transition")
# How many more observed values are spent on finding the states, and so do not count.
SKIPPED = real("skipped")
_RANK = real("rank")  # of the diffuse part


@functools.lru_cache(maxsize=64)
def fields_of(space: StateSpace) -> dict[str, tuple[sp.Symbol, ...]]:
    """Return what the filter reads at each step, in the order of the tape."""
    timed = TIME in space.sources(
        *space.drift,
        *space.exposed,
        *space.means,
        *itertools.chain(*space.covariance, *space.errors),
        *space.switching,
    )
    return {
        "seen": reals("seen", len(space.means)),
        "counts": (COUNTS,),
        "inputs before": reals("input_before", len(space.inputs)),
        "inputs": reals("input", len(space.inputs)),
        "end": (END,) if timed else (),
        "step": () if space.has_transition_matrix else (STEP, SUBSTEPS),
        "transition": (TRANSITION,) if space.has_transition_matrix else (),
    }


def starts_diffuse(space: StateSpace) -> list[int]:
    """Return the states that start with an infinite variance, which only those that enter linearly can."""
    return [i for i, x in enumerate(space.state) if x not in space.nonlinear and i not in space.starts]


def numbered(stem: str) -> Iterator[sp.Symbol]:
    return (real(f"{stem}{k}") for k in itertools.count())


def kernel_of(
    space: StateSpace,
    inputs: Sequence[sp.Symbol],
    given: Mapping[sp.Symbol, sp.Expr],
    outputs: Sequence[sp.Expr],
) -> Kernel:
    """Return a kernel with just the definitions that the outputs need, at the point that `given` defines."""
    definitions, ordered = {**space.assignments.definitions, **given}, dict[sp.Symbol, sp.Expr]()
    pending = [s for output in outputs for s in sorted(output.free_symbols, key=str)]
    while pending:
        if (symbol := pending[-1]) in ordered or symbol not in definitions:
            pending.pop()
        elif needed := sorted(
            (definitions[symbol].free_symbols & definitions.keys()) - ordered.keys(), key=str
        ):
            pending += needed
        else:
            ordered[symbol] = definitions[symbol]
    constants = (*space.constants, *least_variances(len(space.state)))
    return Kernel(tuple(inputs), constants, tuple(ordered.items()), tuple(outputs))


def _input_ends(space: StateSpace) -> tuple[sp.Symbol, ...]:
    """Return each input at the start of a step, and then each just before its end."""
    fields, kinds = fields_of(space), space.equations.between_samples.values()
    first = fields["inputs before"]
    return *first, *(
        b if kind == LINEAR else a for kind, a, b in zip(kinds, first, fields["inputs"], strict=True)
    )


def point_of(
    space: StateSpace, mean: Sequence[sp.Expr], place: sp.Expr, inputs: Iterable[sp.Expr] = ()
) -> dict[sp.Symbol, sp.Expr]:
    """Return the variables, the inputs and the time, at this mean and this share of the way through a step."""
    ends, count = _input_ends(space), len(space.inputs)
    inputs = inputs or (a + place * (b - a) for a, b in zip(ends[:count], ends[count:], strict=True))
    values = (*space.held(mean), *inputs, END - (1 - place) * STEP)
    return dict(zip((*space.variables, *space.inputs, TIME), values, strict=True))


@functools.lru_cache(maxsize=64)
def filter_kernels(space: StateSpace, smoothing: bool = False) -> Filter:
    """Return the filter, which records each column's innovation and variance: 0 if uncounted, and −1 if undefined.

    For `smoothing` it records instead the moments before each update, and then after it.
    """
    size, dim, fields = len(space.variables), len(space.state), fields_of(space)
    before = Moments.of(numbered("moment"), size, bool(starts_diffuse(space)) and not smoothing, smoothing)
    at = functools.partial(point_of, space)
    if space.has_transition_matrix:
        entries = (space.assignments.let(Dot(TRANSITION + k, 1)) for k in itertools.count())
        carry, given = before.flat, {}
        predicted = by_transition(space, before, entries, _input_ends(space)).flat
    else:
        method = RungeKutta(space, before)
        carry, given, predicted = list(method.carry), at(method.now.mean, method.place), method.evaluated()
    after, innovations, rank = update(space, before, fields["seen"], _RANK)
    recorded, skipped = [], SKIPPED
    for innovation in innovations:
        counts = space.assignments.let(IfPositive(skipped, 0, innovation.finite * COUNTS))
        variance = IfPositive(innovation.variance, innovation.variance, -1)
        recorded += [IfPositive(counts, innovation.value, 0), IfPositive(counts, variance, 0)]
        skipped = space.assignments.let(skipped - innovation.present)
    if smoothing:
        recorded = [*before.flat, *after._replace(cross=[]).flat]
    renewed = _for_the_next_step(kicked(space, after), {k: k for k in range(dim)} | space.delayed).flat
    renewed += [] if space.has_transition_matrix else [*[sp.S.Zero] * len(renewed), *renewed]
    inputs = (*carry, SKIPPED, _RANK, EVALUATION, *itertools.chain(*fields.values()))
    return Filter(
        kernel_of(space, inputs, given, (*predicted, SKIPPED, _RANK)),
        kernel_of(
            space, inputs, at(before.mean, sp.S.One, fields["inputs"]), (*renewed, skipped, rank, *recorded)
        ),
    )


def kicked(space: StateSpace, after: Moments) -> Moments:
    """Return the moments once the impulses have acted, which is just after the observation of the same row."""
    kicks = [sp.Add(*(space.derivative(f, u) * u for u in space.equations.impulses)) for f in space.drift]
    return after._replace(
        mean=[m + kick for m, kick in itertools.zip_longest(after.mean, kicks, fillvalue=0)]
    )


def _for_the_next_step(after: Moments, sources: Mapping[int, int]) -> Moments:
    """Return the moments with each variable taken from its source. An exposure has none, and starts from nothing."""

    def taken(row: Sequence[sp.Expr]) -> list[sp.Expr]:
        return [row[sources[j]] if j in sources else sp.S.Zero for j in range(len(row))]

    def on_both_sides(matrix: list[list[sp.Expr]]) -> list[list[sp.Expr]]:
        return symmetric(
            len(matrix), lambda i, j: taken(matrix[sources[i]])[j] if i in sources else sp.S.Zero
        )

    cross = list(map(taken, after.covariance)) if after.cross else []
    return Moments(taken(after.mean), on_both_sides(after.covariance), on_both_sides(after.diffuse), cross)


@functools.lru_cache(maxsize=64)
def coefficient_kernel(space: StateSpace) -> Kernel:
    """Return f, what is exposed, h, and then Σ and R row by row, at the variables, the inputs and the time."""
    outputs = (*space.drift, *space.exposed, *space.means, *itertools.chain(*space.covariance, *space.errors))
    return kernel_of(space, (*space.variables, *space.inputs, TIME), {}, outputs)


@functools.lru_cache(maxsize=64)
def jacobian_kernel(space: StateSpace) -> Kernel:
    """Return the derivatives of f, and then of what is exposed, by the states and the inputs."""
    by = (*space.state, *space.inputs)
    outputs = [space.derivative(f, x) for f in (*space.drift, *space.exposed) for x in by]
    return kernel_of(space, (*space.variables, *space.inputs, TIME), {}, outputs)


@functools.lru_cache(maxsize=64)
def start_kernel(space: StateSpace) -> Kernel:
    """Return each declared start's mean and variance; and then f, its Jacobian and Σ, of the stationary states."""
    pairs = list(itertools.product(space.stationary, repeat=2))
    outputs = [
        *itertools.chain(*space.starts.values()),
        *(space.drift[i] for i in space.stationary),
        *(space.derivative(space.drift[i], space.state[j]) for i, j in pairs),
        *(space.covariance[i][j] for i, j in pairs),
    ]
    return kernel_of(space, (*space.variables, *space.inputs, TIME), {}, outputs)
