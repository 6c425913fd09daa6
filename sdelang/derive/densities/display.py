"""The likelihood terms of a model, for reading."""

from dataclasses import dataclass
from typing import Any

import sympy as sp

from sdelang.derive.assignments import Assignments
from sdelang.derive.densities.euler import euler_residual, likelihood_terms, nuisance_symbols, regularisers
from sdelang.derive.densities.terms import changes
from sdelang.derive.ldl import precision_of
from sdelang.derive.model.canonical import STEP, anonymise
from sdelang.derive.model.dependence import roles_of
from sdelang.derive.model.noiseless import noiseless_states
from sdelang.derive.model.values import free_estimands, known_parameters
from sdelang.errors import ModelError
from sdelang.language.equations import Equations, Rows
from sdelang.language.fitted import exactly
from sdelang.language.model import Model, require_model
from sdelang.language.primitives import Denominator, IfPositive, Power
from sdelang.language.printing import Display
from sdelang.language.spde import covariances_of, is_additive, is_plain
from sdelang.terminal import for_printing

_STRENGTH = sp.Symbol("q_k", positive=True)


class Mode(sp.Function):
    """The coefficient of eigenfunction k in an expression: its integral against h_k."""

    is_real = True
    against = ("h_k", "h_k")  # as text and in LaTeX

    @classmethod
    def eval(cls, value: sp.Expr) -> sp.Expr | None:
        return sp.S.Zero if value == 0 else None

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return self.func(self.args[0].diff(symbol))

    def _sympystr(self, printer: Any) -> str:
        return f"<{printer._print(self.args[0])}, {self.against[0]}>"

    def _latex(self, printer: Any) -> str:
        return rf"\left\langle {printer._print(self.args[0])}, {self.against[1]} \right\rangle"


class Variance(Mode):
    """The variance that white noise with this local variance gives to a mode."""

    against = ("h_k**2", "h_k^2")


class ConservedVariance(Mode):
    """The same for the divergence of such a noise."""

    against = ("|grad h_k|**2", r"|\nabla h_k|^2")


def _covariance_of_a_mode(model: Model, equations: Equations) -> Rows:
    strength = equations.spectrum[0] if equations.spectrum else _STRENGTH
    if is_additive(model._template):
        return tuple(tuple(entry * strength**2 for entry in row) for row in equations.covariance)
    plain, conserved = covariances_of(equations)
    return tuple(
        tuple((Variance(a) + ConservedVariance(b)) * strength**2 for a, b in zip(*rows, strict=True))
        for rows in zip(plain, conserved, strict=True)
    )


@dataclass(frozen=True)
class Loss:
    """The terms that `fit` sums over the increments. Made by `loss`.

    A coefficient of an unknown f contributes the entries for f(x) times its basis function. For a field the
    terms are those of mode k, and the basis function goes inside the integral. Where Σ is singular, each
    state without noise of its own is fitted by least squares, with a variance τ that `fit` estimates and
    that `value` leaves out.

    Attributes
    ----------
    increments, step : sympy symbols
        Δx and Δt.
    residual, weight : sympy matrices
        Δx − f Δt and Σ⁻¹.
    value : sympy expression
        The negative log-likelihood of one increment.
    variables : tuple
        The free parameters, each use of an unknown, and then the pair sums of unknowns.
    score, information : sympy matrices
        The derivatives of `value` by the variables, and its expected second derivatives.

    Examples
    --------
    >>> x, k, s = sp.symbols("x k s")
    >>> model = sl.SDE({x: -k * x * sl.dt + s * sl.wiener("W")})
    >>> sl.loss(model).residual
    Matrix([[k*x*Δt + Δx]])
    """

    increments: tuple[sp.Symbol, ...]
    step: sp.Symbol
    residual: sp.ImmutableMatrix
    weight: sp.ImmutableMatrix
    value: sp.Expr
    variables: tuple[sp.Expr, ...]
    score: sp.ImmutableMatrix
    information: sp.ImmutableMatrix

    def _sympy_(self) -> sp.Expr:
        return self.value

    def _named(self) -> list[tuple[str, sp.Expr]]:
        names = [str(variable) for variable in self.variables]
        lines = [("loss", self.value), *((f"score[{n}]", s) for n, s in zip(names, self.score, strict=True))]
        entries = sorted(self.information.todok().items())
        return lines + [(f"information[{names[a]}, {names[b]}]", e) for (a, b), e in entries if a <= b]

    @for_printing
    def __repr__(self) -> str:
        return "\n".join(f"{name} = {Display().text(expression)}" for name, expression in self._named())

    def _latex(self, printer: Any) -> str:
        return rf"\ell = {Display().latex(self.value)}"

    def _repr_latex_(self) -> str:
        return f"$${self._latex(None)}$$"


def loss(model: Model) -> Loss:
    """The likelihood terms from which `fit` generates its kernels.

    Parameters
    ----------
    model : Model
        With or without unknowns.

    Returns
    -------
    Loss
        In the model's own symbols.

    Examples
    --------
    >>> x, k, s = sp.symbols("x k s")
    >>> model = sl.SDE({x: -k * x * sl.dt + s * sl.wiener("W")})
    >>> sl.loss(model).information[0, 0]
    x**2*Δt/s**2
    """
    require_model(model, "loss")
    if model._template.observed or model._template.jumps or model._template.effects:
        raise ModelError(
            "With observe=, jumps or effects, the loss is no short formula, but a filter, a mixture or an integral. "
            'To read that, use sl.export(model, kernel="fit").'
        )
    anonymised = anonymise(model._template)
    roles = roles_of(anonymised.system, free_estimands(model))
    if model._template.modes is None or is_plain(model._template):
        noiseless = noiseless_states(anonymised, known_parameters(model))
    else:
        noiseless = tuple(k for k, row in enumerate(model._written.loading) if not any(row))
    slots, dim = roles.slots(roles.free), len(model._state)
    drift, covariance, index = roles.drift, roles.covariance, ("_k" if model._template.modes else "")
    if index:
        drift, covariance = tuple(map(Mode, drift)), _covariance_of_a_mode(model, anonymised.system.equations)
    terms = likelihood_terms(drift, covariance, slots, noiseless=noiseless)

    increments, step = tuple(sp.Symbol(f"Δ{x.name}{index}") for x in model._state), sp.Symbol("Δt")
    nuisance = nuisance_symbols(noiseless)
    names = dict(zip((*changes(dim), STEP), (*increments, step), strict=True))
    names |= {symbol: sp.Symbol(f"τ_{model._state[i].name}") for i, symbol in nuisance.items()}
    names |= dict.fromkeys(regularisers(dim), sp.S.Zero)

    def readable(expression: sp.Expr, assignments: Assignments = terms.assignments) -> sp.Expr:
        plain = assignments.written_out(sp.sympify(expression)).replace(Power, sp.Pow)
        # These guards only matter at single points, such as the zero of a power's base.
        plain = plain.replace(Denominator, lambda value, rounding: value)
        plain = plain.replace(IfPositive, lambda test, value, otherwise: value)
        return model._fill(anonymised.restore(plain, names), exactly)

    scratch, count = Assignments(), len(slots)
    inverse = precision_of(covariance, scratch, nuisance).matrix
    return Loss(
        increments,
        step,
        sp.ImmutableMatrix(
            [readable(euler_residual(c, f, STEP)) for c, f in zip(changes(dim), drift, strict=True)]
        ),
        sp.ImmutableMatrix(dim, dim, lambda i, j: readable(inverse[i][j], scratch)),
        readable(terms.named_sums["negative_loglik"][0]),
        tuple(map(readable, slots)),
        sp.ImmutableMatrix([readable(entry) for entry in terms.score[:count]]),
        sp.ImmutableMatrix(
            count, count, lambda a, b: readable(terms.information.get((min(a, b), max(a, b)), 0))
        ),
    )
