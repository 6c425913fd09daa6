"""The losses that the methods minimise, and the kernel that sums each."""

import enum
import functools
import itertools
from dataclasses import dataclass, replace
from typing import NamedTuple

import sympy as sp

from sdelang.codegen.kernel import Kernel, PairKernel
from sdelang.codegen.plan import Supplied
from sdelang.codegen.sweep import Product, Side, Sweep
from sdelang.derive.bounds import gaps, in_box
from sdelang.derive.expansion import Expander
from sdelang.derive.likelihood import likelihood_terms, slack_symbols
from sdelang.derive.quadratic_variation import quadratic_variation_terms
from sdelang.derive.slots import Owner, Roles
from sdelang.derive.steps import real, reals
from sdelang.derive.system import STEP, TIME, Placeholder
from sdelang.derive.terms import Terms, changes, scales
from sdelang.derive.values import model_constants
from sdelang.estimation.increments import Arrangement
from sdelang.estimation.sides import UNIT, Sides
from sdelang.language.equations import Rows
from sdelang.language.primitives import IfPositive
from sdelang.language.spaces.base import Shaped


class Stage(enum.Enum):
    JOINT = "the likelihood, in f and Σ together"
    RAW_NOISE = "least squares for Σ on the increments"
    WEIGHTED_DRIFT = "the likelihood in f, with Σ held"
    PLAIN_DRIFT = "least squares for f"
    RESIDUAL_NOISE = "least squares for Σ on the residuals"
    ASSESS = "the likelihood, with everything held"

    def owners(self, roles: Roles) -> tuple[Owner, ...]:
        """What this stage estimates. One that f and Σ share goes to the first stage that sees it."""
        return {
            Stage.JOINT: roles.free,
            Stage.RAW_NOISE: roles.noise,
            Stage.WEIGHTED_DRIFT: roles.drift_only,
            Stage.PLAIN_DRIFT: tuple(o for o in roles.free if o in roles.drift_only or o in roles.shared),
            Stage.RESIDUAL_NOISE: tuple(o for o in roles.noise if o not in roles.shared),
            Stage.ASSESS: (),
        }[self]

    def terms(self, roles: Roles, noiseless: tuple[int, ...], mixed: bool) -> Terms:
        return self.terms_of(roles.drift, roles.covariance, roles.slots(self.owners(roles)), noiseless, mixed)

    def terms_of(
        self,
        drift: tuple[sp.Expr, ...],
        covariance: Rows,
        slots: list[sp.Expr],
        noiseless: tuple[int, ...],
        mixed: bool,
    ) -> Terms:
        dim = len(drift)
        if self in (Stage.RAW_NOISE, Stage.RESIDUAL_NOISE):
            drift = drift if self is Stage.RESIDUAL_NOISE else (sp.S.Zero,) * dim
            return quadratic_variation_terms(drift, covariance, slots, mixed=mixed)
        if self is Stage.PLAIN_DRIFT:
            unit = tuple(map(tuple, sp.diag(*scales(dim)).tolist()))
            terms = likelihood_terms(drift, unit, slots, mixed=mixed, sandwich=True)
            terms.settings += scales(dim)
            return terms
        held = self is not Stage.JOINT
        return likelihood_terms(drift, covariance, slots, noiseless=noiseless, fixed_noise=held, mixed=mixed)


class Part(enum.IntEnum):
    SCORE = 0
    INFORMATION = 1
    SCORE_VARIANCE = 2


class Contribution(NamedTuple):
    """Factor number `factor` times a product's matrix adds to a block of one statistic."""

    part: Part
    product: int
    factor: int
    left: Owner
    right: Owner | None
    mirrored: bool  # whether its transpose adds to the opposite block


@dataclass(frozen=True)
class Program:
    sweep: Sweep
    settings: tuple[sp.Symbol, ...]
    reports: dict[str, slice]  # among the totals, after the loss and the count of undefined points
    factors: Kernel
    contributions: list[Contribution]
    steady: list[bool]  # for each product, whether it is the same at every θ
    sandwich: bool
    pointwise: Kernel  # the loss and the scores of each increment
    pairs: PairKernel | None  # for particles, the sums over partners that those kernels read
    blocks: list[Placeholder]  # the owner of each block of rows that it fills


@functools.lru_cache(maxsize=128)
def compile_stage(
    stage: Stage,
    roles: Roles,
    noiseless: tuple[int, ...],
    shapes: tuple[Shaped, ...],
    arrangement: Arrangement,
    mixed: bool,
) -> Program:
    terms = stage.terms(roles, noiseless, mixed)
    expander = Expander(shapes, terms.steps)
    value, score = expander.steps.let(expander(terms.value)), [expander(s) for s in terms.score]
    weights: list[tuple[Part, int, int | None, sp.Expr]] = [
        (Part.SCORE, a, None, s) for a, s in enumerate(score)
    ]
    weights += [(Part.INFORMATION, a, b, expander(entry)) for (a, b), entry in terms.information.items()]
    if terms.sandwich:
        named = [expander.steps.let(s) for s in score]
        places = itertools.combinations_with_replacement(range(len(score)), 2)
        weights += [(Part.SCORE_VARIANCE, a, b, named[a] * named[b]) for a, b in places]
    sides = Sides(roles.system, shapes, expander, stage.owners(roles))
    patches = [sides.of(slot) for slot in terms.slots]

    sums, reports = [value, IfPositive(sp.Float(1e300) - sp.Abs(value), 0, 1)], {}
    for name, entries in terms.reports.items():
        reports[name] = slice(len(sums), len(sums) + len(entries))
        sums += map(expander, entries)
    slack = tuple(slack_symbols(noiseless).values())
    kernel = over_increments(roles, arrangement, expander, (*slack, *terms.settings), tuple(sums))
    kernel, pairs = replace(kernel, inputs=(*kernel.inputs, *sides.inputs)), sides.pair_kernel()
    products, factors, contributions = _factorise(kernel, weights, patches)

    varied = {*slack, *terms.settings, *roles.system.parameters, *expander.starts}
    moving = kernel.depending_on(varied)
    if pairs:
        in_pairs = pairs.one_sided.depending_on(varied)
        moved: list[object] = [
            s for s, (e, _) in zip(sides.inputs, pairs.sums, strict=True) if in_pairs & e.free_symbols
        ]
        moving = kernel.depending_on(varied.union(moved))
        moving |= {Supplied(block) for block, patch, _ in pairs.scattered if in_pairs & _symbols(patch)}
    steady = [
        moving.isdisjoint(w.free_symbols | _symbols(left) | _symbols(right)) for w, left, right in products
    ]
    return Program(
        Sweep(kernel, arrangement.reads(len(sides.inputs)), products),
        terms.settings,
        reports,
        Kernel((), kernel.constants, kernel.steps, factors),
        contributions,
        steady,
        terms.sandwich,
        Kernel(kernel.inputs, kernel.constants, kernel.steps, (value, *score)),
        pairs,
        sides.blocks,
    )


def _symbols(side: Side) -> set[object]:
    return {side} if isinstance(side, Supplied) else set(sp.Tuple(side.start, *side.values).free_symbols)


def over_increments(
    roles: Roles,
    arrangement: Arrangement,
    expander: Expander,
    settings: tuple[sp.Symbol, ...],
    sums: tuple[sp.Expr, ...],
) -> Kernel:
    equations, dim = roles.system.equations, len(roles.drift)
    before, after, later, even_step = (
        reals("before", dim),
        reals("after", dim),
        real("later"),
        real("even_step"),
    )
    values = (*in_box(equations, before), *gaps(equations, before, after))
    steps = list(zip((*equations.state, *changes(dim)), values, strict=True))
    steps.append((STEP, even_step if arrangement.even else later - TIME))
    return Kernel(
        inputs=(*before, *after, *(TIME, later) * arrangement.timed),
        constants=(*model_constants(roles.system, expander), even_step, *settings),
        steps=(*steps, *expander.steps.definitions.items()),
        sums=sums,
    )


def _factorise(
    kernel: Kernel,
    weights: list[tuple[Part, int, int | None, sp.Expr]],
    patches: list[list[tuple[Owner, Side]]],
) -> tuple[list[Product], tuple[sp.Expr, ...], list[Contribution]]:
    """Take out of each weight what is the same at all points, and sum equal products once.

    So with a constant Σ, equations that share a basis share one Gram matrix.
    """
    varying = kernel.varying()
    products: dict[Product, int] = {}
    factors: dict[sp.Expr, int] = {}
    contributions = []
    for part, a, b, weight in weights:
        split = sp.sift(sp.Mul.make_args(weight), lambda e: varying.isdisjoint(e.free_symbols), binary=True)
        factor, rest = (sp.Mul(*group) for group in split)
        for (i, (first, left)), (j, (second, right)) in itertools.product(
            enumerate(patches[a]), enumerate([(None, UNIT)] if b is None else patches[b])
        ):
            if a != b or i <= j:
                contributions.append(
                    Contribution(
                        part,
                        products.setdefault(Product(rest, left, right), len(products)),
                        factors.setdefault(factor, len(factors)),
                        first,
                        second,
                        b is not None and (a, i) != (b, j),
                    )
                )
    return list(products), tuple(factors), contributions
