"""The covariance of a fit's estimates, and the delta method for expressions in them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp

from sdelang.errors import FitError, ModelError
from sdelang.estimation.result.estimates import FunctionEstimate, ParameterEstimate, PerPathEstimate
from sdelang.language.calculus import differentiate
from sdelang.language.calls import Call

# Beyond so many, a fit keeps only a random projection of its covariance's root.
MOST_DIRECTIONS = 200


def places_of(estimates: Mapping[str, Any]) -> dict[str, slice]:
    """Of each parameter, and of each function's weights, among the rows of the joint root. Networks have none."""
    sizes = {
        name: len(own._expansion.weights) if isinstance(own, FunctionEstimate) else 1
        for name, own in estimates.items()
        if not isinstance(own, FunctionEstimate) or own._covariance is not None
    }
    ends = np.cumsum([0, *sizes.values()]).tolist()
    return dict(zip(sizes, map(slice, ends, ends[1:]), strict=True))


class Covariance:
    """Of the parameters and the weights, with what each printed number is in terms of them."""

    def __init__(
        self, estimates: Mapping[str, Any], joint: np.ndarray | None, free: float, local: bool = False
    ) -> None:
        """If `local`, no error is widened to a profile's interval, which would undo the cancellations along a ridge."""
        self._estimates, self._places = estimates, places_of(estimates)
        if not self._places:
            raise FitError(
                "This fit has only networks, which have no standard errors. sl.distill gives formulas that have."
            )
        self._size = max(place.stop for place in self._places.values())
        exact = joint is not None and free <= MOST_DIRECTIONS
        self._matrix = joint @ joint.T if exact and joint is not None else np.full((self._size,) * 2, np.nan)
        for name, place in self._places.items():
            own = estimates[name]
            if isinstance(own, FunctionEstimate):
                self._matrix[place, place] = own._covariance
                continue
            if local and exact:
                continue
            error = own.mean_stderr if isinstance(own, PerPathEstimate) else own.stderr
            if getattr(own, "_interval", None) and (before := self._matrix[place, place].item()) > 0:
                # An error that a profile has changed keeps its correlations.
                self._matrix[place] *= error / before**0.5
                self._matrix[:, place] *= error / before**0.5
            self._matrix[place, place] = error**2

    def _form(self, name: str, own: Any) -> np.ndarray:
        form = np.zeros(self._size)
        form[self._places[name]] = own
        return form

    def form_of(self, name: str, term: str) -> np.ndarray:
        name = name if name in self._estimates else f"{name}[{term}]"
        own = self._estimates[name]
        if not isinstance(own, FunctionEstimate):
            return self._form(name, 1)
        basis = own._expansion.basis
        return self._form(name, basis.to_user[list(basis.labels(own._arguments)).index(term)])

    def between(self, forms: np.ndarray) -> np.ndarray:
        used, unknown = forms != 0, np.isnan(self._matrix)
        found = forms @ np.nan_to_num(self._matrix) @ forms.T
        return np.where(used @ unknown @ used.T, np.nan, found) if unknown.any() else found

    def derived(self, expression: Any, rows: Mapping[str, tuple[str, str, float]]) -> ParameterEstimate:
        """`rows` has the name, the term and the value for each label of the table."""
        if not isinstance(expression, sp.Expr):
            raise ModelError(
                f"derived takes a sympy expression in the estimates, such as s**2 / (2 * k); got {expression!r}."
            )
        known = dict(rows) | {name: own for own in rows.values() if (name := own[0]) and own[1] == "mean"}
        values, forms, stand_ins = {}, {}, {}
        for node in expression.atoms(Call):
            own, stand_ins[node] = self._estimates.get(node.source.name), sp.Dummy(real=True)
            if (
                node.source.name not in self._places
                or any(node.orders)
                or not all(arg.is_number for arg in node.args)
            ):
                raise ModelError(
                    f"derived takes a fitted function at plain numbers, as in f(1.5); got {node}."
                )
            assert isinstance(own, FunctionEstimate)
            design = own._expansion.basis.dense_design(np.array([node.args], dtype=float))[0]
            values[stand_ins[node]] = design @ own._expansion.weights
            forms[stand_ins[node]] = self._form(own.name, design)
        plain = expression.xreplace(stand_ins)
        for symbol in plain.free_symbols - values.keys():
            if symbol.name not in known:
                raise ModelError(
                    f"{symbol} was not estimated in this fit, which has: {', '.join(list(known)[:20])}."
                )
            values[symbol], forms[symbol] = known[symbol.name][2], self.form_of(*known[symbol.name][:2])
        try:
            value, *slopes = (
                float(own.subs(values)) for own in (plain, *(differentiate(plain, s) for s in forms))
            )
        except TypeError:
            raise ModelError(f"{expression} is not a real number at the estimates.") from None
        form = sum(
            (slope * own for slope, own in zip(slopes, forms.values(), strict=True)), np.zeros(self._size)
        )
        if np.isnan(variance := self.between(form[None])[0, 0]):
            raise FitError(
                f"A fit of over {MOST_DIRECTIONS} coefficients keeps no covariance between its functions. "
                "Use the terms of one function, or a smaller model."
            )
        return ParameterEstimate(str(expression), value, float(np.sqrt(max(variance, 0))))
