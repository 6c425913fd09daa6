"""A fitted model with its estimates made free again, so that it can be fitted to other data or under a constraint."""

from dataclasses import replace
from typing import Any

import sympy as sp

from sdelang.errors import ModelError
from sdelang.estimation.result.estimates import FunctionEstimate, ParameterEstimate
from sdelang.estimation.result.fit import Fit
from sdelang.language.model import Model
from sdelang.language.spaces.bspline import BSpline, Splines

_MOST_TERMS = 100


def reopened(result: Fit, verb: str) -> Model:
    """Return the model with a parameter for each term that was kept, named by its label."""
    dropped = [
        name
        for name, own in result._estimates.items()
        if isinstance(own, ParameterEstimate) and own.stderr == 0 and own.value == 0
    ]
    model, formulas = result.model._without(set(result) - set(dropped)), dict[Any, Any]()
    if result._free > _MOST_TERMS:
        raise ModelError(
            f"{verb} is not supported for more than {_MOST_TERMS} coefficients. Use sparse=True, or smaller spaces."
        )
    for unknown in model.unknowns:
        own: FunctionEstimate = result[unknown]
        basis, labels = (
            own._expansion.basis,
            own._expansion.basis.labels(own._arguments) if own._covariance is not None else (),
        )
        if isinstance(basis, Splines):
            formulas[unknown] = replace(
                unknown, space=BSpline(basis.intervals, basis.degree, (basis.low, basis.high))
            )
        elif own._covariance is None or basis.terms(own._arguments) is None:
            raise ModelError(
                f"{verb} is not supported for the space of {unknown.name}. Use formulas, or splines of one variable."
            )
        else:
            kept = [
                sp.Symbol(f"{unknown.name}[{label}]") if c.value or e else 0
                for label, c, e in zip(labels, own._expansion.coefficients, own._stderrs, strict=True)
            ]
            formulas[unknown] = lambda *args, kept=kept, basis=basis: sp.Add(
                *map(sp.Mul, kept, basis.terms(args))
            )
    return model.subs(formulas) if formulas else model
