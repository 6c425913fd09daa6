"""The first few equations of a large fitted model, each with its strongest terms."""

import itertools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import sympy as sp

from sdelang.estimation.result.estimates import FunctionEstimate
from sdelang.language.calls import Call, replace_calls
from sdelang.language.fitted import Coefficient
from sdelang.language.model import Model
from sdelang.language.printing import Display

_MOST_STATES, _MOST_NUMBERS = 12, 300
_EQUATIONS, _TERMS = 6, 6


def is_large(model: Model, numbers: int) -> bool:
    return model._kind == "sde" and len(model.state) > (
        _EQUATIONS if numbers > _MOST_NUMBERS else _MOST_STATES
    )


def abridged(model: Model, estimates: Mapping[str, Any]) -> Display:
    display, whole = Display(), model._template

    def shortened(node: Call) -> sp.Expr:
        estimate = estimates.get(node.source.name)
        if not isinstance(estimate, FunctionEstimate) or any(node.orders):
            return node
        coefficients = estimate._expansion.coefficients
        if sum(bool(c.value) for c in coefficients) <= _TERMS + 2:
            return node
        strengths = np.abs([c.value for c in coefficients]) / np.maximum(estimate._stderrs, 1e-300)
        strongest = np.argsort(-strengths)[:_TERMS]
        kept = tuple(c if k in strongest else Coefficient(0.0, 1) for k, c in enumerate(coefficients))
        return replace(estimate._expansion, coefficients=kept).formula(node.args, display.write) + sp.Symbol(
            "…"
        )

    used = [k for k in range(len(whole.noises)) if any(row[k] != 0 for row in whole.loading[:_EQUATIONS])]
    # Among many correlations, those between neighbours stand for the rest.
    few = sum(whole.correlation[j][k] != 0 for j, k in itertools.combinations(used, 2)) <= _EQUATIONS
    first = replace(
        whole.of_states(range(_EQUATIONS)),
        observed=whole.observed[:_EQUATIONS],
        observations=whole.observations[:_EQUATIONS],
        noises=tuple(whole.noises[k] for k in used),
        loading=tuple(tuple(row[k] for k in used) for row in whole.loading[:_EQUATIONS]),
        correlation=tuple(
            tuple(whole.correlation[j][k] if few or k - j < 2 else sp.S.Zero for k in used) for j in used
        ),
    )
    display.add_equations(first.map(lambda e: model._fill(replace_calls(e, shortened), display.write)))
    pairs = sum(whole.correlation[j][k] != 0 for j, k in itertools.combinations(range(len(whole.noises)), 2))
    noises = f"{pairs:,} pairs of correlated" if pairs else "independent"
    display.add_remark(
        f"… of {len(whole.state)} equations, with {noises} noises. "
        "result.model has them all, and sl.plot.fit maps them."
    )
    return display
