"""Refusing at once what is too large to fit, with advice that suits the cause."""

from collections.abc import Sequence
from typing import NamedTuple

from sdelang.errors import ModelError
from sdelang.estimation.combinations import Options
from sdelang.estimation.estimators.library.estimator import FEWEST_STATES
from sdelang.estimation.estimators.library.structure import structure_of
from sdelang.language.calls import calls_in
from sdelang.language.model import Model
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.language.spaces.space import Space
from sdelang.memory import shortfall

# One Gram matrix of this many terms takes about a minute on a laptop.
_MOST_TERMS = 6000
# Matrices of a library's size that screening holds; and of all coefficients, that generated code's solver does.
_SCREENING_MATRICES, _SOLVER_MATRICES = 10, 14
# Without selection, each function whose weights vary costs a Gram matrix in every pass.
_MOST_WEIGHTED_PRODUCTS = 5e7


class SpaceUse(NamedTuple):
    """Some functions from one space."""

    name: str
    space: Space
    arity: int
    functions: int
    in_noise: bool

    @property
    def size(self) -> int:
        return self.space.size(self.arity)


def require_feasible(model: Model, options: Options, shared: bool) -> None:
    """`shared` says whether the fit is by products of matrices, and not by generated code."""
    names_by_space: dict[tuple[Space, int, bool], list[str]] = {}
    if structure := structure_of(model) if shared else None:
        for function in structure.functions:
            names_by_space.setdefault(
                (function.space, len(function.arguments), len(function.places[0]) == 2), []
            ).append(function.key.name)
    else:
        in_drift = {node.source for node in calls_in(*model._template.drift)}
        arities = {node.source: len(node.args) for node in calls_in(*model._template.expressions)}
        for unknown in model.unknowns:
            names_by_space.setdefault((unknown.space, arities[unknown], unknown not in in_drift), []).append(
                unknown.name
            )
    require_room(
        [
            SpaceUse(names[0], space, arity, len(names), in_noise)
            for (space, arity, in_noise), names in names_by_space.items()
        ],
        options,
        shared,
    )


def require_room(uses: Sequence[SpaceUse], options: Options, shared: bool) -> None:
    uses = [use for use in uses if use.space.linear]
    if not uses:
        return
    largest, total = max(uses, key=lambda use: use.size), sum(use.size * use.functions for use in uses)
    if not shared:
        if too_large := shortfall(8.0 * _SOLVER_MATRICES * total**2):
            raise ModelError(
                f"The model has {total:,} coefficients. Fitting them takes {too_large}. "
                f"Use {_smaller(largest, options)}."
            )
        return
    too_large = shortfall(8.0 * _SCREENING_MATRICES * largest.size**2)
    if too_large or largest.size > _MOST_TERMS:
        limit = f"searching it takes {too_large}" if too_large else f"at most {_MOST_TERMS:,} can be searched"
        raise ModelError(
            f"{largest.space} in {largest.arity} variables has {largest.size:,} terms, and {limit}. "
            f"Use {_lower_degrees(uses)}, or fewer columns, chosen with sl.read(..., state=[...])."
        )
    products = sum(use.size**2 * use.functions for use in uses)
    weighted = options.correction or any(use.in_noise and use.size > 1 for use in uses)
    if not options.sparse and (
        (weighted and products > _MOST_WEIGHTED_PRODUCTS) or shortfall(24.0 * products)
    ):
        constant = ", or a constant noise with Polynomial(0)" if weighted and not options.correction else ""
        raise ModelError(
            f"The model has {total:,} coefficients, too many to keep them all. "
            f"Use sparse=True, a lower degree{constant}."
        )


def _lower_degrees(uses: Sequence[SpaceUse]) -> str:
    advice = []
    for use in (
        use for use in uses if use.size > _MOST_TERMS or use is max(uses, key=lambda other: other.size)
    ):
        smaller = [Polynomial(degree) for degree in range(getattr(use.space, "degree", 3))]
        best = [space for space in smaller if space.size(use.arity) <= _MOST_TERMS][-1]
        advice.append(f"{best} for the {'noise' if use.in_noise else 'drift'}")
    return " and ".join(dict.fromkeys(advice))


def _smaller(largest: SpaceUse, options: Options) -> str:
    smaller = f"a smaller space for {largest.name}, whose {largest.space} has {largest.size:,} functions"
    if not isinstance(largest.space, Polynomial) or largest.functions < FEWEST_STATES:
        return f"{smaller}: a Polynomial of low degree, a sum of unknowns of one argument each, or Neural"
    if options.in_stages:
        return f'the default method, which scales to many states, unlike "{options.method}"; or {smaller}'
    return (
        "one unknown for each component of the drift and each entry of Σ, as sl.learn does, "
        f"which scales to many states; or {smaller}"
    )
