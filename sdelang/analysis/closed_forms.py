"""Stationary densities as formulas: the Gaussian of a linear system, and exp(∫ Σ⁻¹(2f − ∇·Σ)) at equilibrium."""

from typing import NamedTuple

import numpy as np
import sympy as sp
from scipy import linalg

from sdelang.analysis.ensemble import no_law
from sdelang.language.calculus import differentiate
from sdelang.language.calls import Call
from sdelang.language.model import Model
from sdelang.simulation.evaluate import coefficients
from sdelang.simulation.slopes import slopes

_WAVES = (sp.sin, sp.cos, sp.exp, sp.tanh, sp.log)
_MOST_OPERATIONS, _MOST_STATES_WITH_VARYING_NOISE = 600, 2


class Gaussian(NamedTuple):
    mean: np.ndarray
    covariance: np.ndarray
    jacobian: np.ndarray
    noise: np.ndarray

    @classmethod
    def of(cls, model: Model) -> "Gaussian":
        """For a model that `is_linear`."""
        dim = len(model.state)
        drift, noise = coefficients(model, np.vstack([np.zeros(dim), np.eye(dim)]), np.zeros(dim + 1))
        # Far from the origin, a unit step would lose the slope to rounding.
        rough = np.linalg.lstsq((drift[1:] - drift[0]).T, -drift[0])[0]
        jacobian = (drift[1:] - drift[0]).T if abs(rough).max() < 1e4 else slopes(model, rough[None])[1][0]
        rates = np.linalg.eigvals(jacobian)
        if not rates.real.max() < -1e-12 * abs(rates).max():
            raise no_law("its drift is linear, and does not pull back in every direction")
        covariance = linalg.solve_continuous_lyapunov(jacobian, -noise[0])
        scales = np.sqrt(covariance.diagonal().clip(1e-300))
        if np.linalg.eigvalsh(covariance / scales / scales[:, None])[0] < 1e-12:
            raise no_law("its noise does not reach every direction, so there is no density")
        return cls(np.linalg.solve(jacobian, -drift[0]), (covariance + covariance.T) / 2, jacobian, noise[0])

    @property
    def _log_constant(self) -> float:
        return float(np.linalg.slogdet(2 * np.pi * self.covariance)[1] / 2)

    def log_density(self, points: np.ndarray) -> np.ndarray:
        gaps = (points - self.mean).T
        return -np.sum(gaps * np.linalg.solve(self.covariance, gaps), axis=0) / 2 - self._log_constant

    def exponent(self, state: tuple[sp.Symbol, ...]) -> sp.Expr:
        precision, sizes = np.linalg.inv(self.covariance), np.sqrt(self.covariance.diagonal())
        gaps = [
            x - (m if abs(m) > 1e-12 * size else 0)
            for x, m, size in zip(state, self.mean, sizes, strict=True)
        ]
        pairs = np.argwhere(abs(np.triu(precision)) * sizes * sizes[:, None] > 1e-12)
        return sp.Add(*(sp.Mul(-precision[i, j] / (1 + (i == j)), gaps[i], gaps[j]) for i, j in pairs))


def is_linear(model: Model) -> bool:
    if model.bounds or model._template.jumps or model.covariance.has(*model.state) or model.drift.has(Call):
        return False
    terms = (term for f in model.drift for term in sp.Add.make_args(sp.expand_mul(f)))
    return all(term.as_independent(*model.state, as_Add=False)[1] in (1, *model.state) for term in terms)


def _antiderivative(expression: sp.Expr, x: sp.Symbol) -> sp.Expr | None:
    """Only of the kinds that sympy is quick with."""
    if (
        expression.is_rational_function(x)
        and not expression.is_polynomial(x)
        and expression.free_symbols == {x}
    ):
        above, below = sp.cancel(expression).as_numer_denom()
        if any(sp.degree(factor, x) > 2 for factor, _ in sp.factor_list(below, x)[1]):
            return None
        whole, rest = sp.div(above, below, x)
        return sp.integrate(whole, x) + sp.integrate(sp.apart(rest / below, x), x)
    found = []
    for term in sp.Add.make_args(sp.expand(expression, power_exp=False)):
        constant, varying = term.as_independent(x, as_Add=False)
        factors = [own for own in sp.Mul.make_args(varying) if own.as_base_exp()[0] != x]
        simple = all(
            isinstance(own, _WAVES) and not own.args[0].diff(x).has(x) for own in factors if own != 1
        )
        if not simple or len(factors) > 1 or (factors and varying != factors[0] and not varying.has(sp.log)):
            return None
        found.append(constant * sp.integrate(varying, x))
    return None if sp.Add(*found).has(sp.Integral) else sp.Add(*found)


def _without_current(model: Model, drift: sp.Matrix, noise: sp.Matrix) -> list[sp.Expr] | None:
    """Return the gradient of the logarithm of a density that carries no current."""
    # A wall pushes only its own state. Where that state's noise is correlated, this drives a current along the wall.
    walled = np.flatnonzero(model._template.at_walls("reflect").any(axis=1)).tolist()
    if any(noise[k, j] != 0 for k in walled for j in range(len(drift)) if j != k):
        return None
    pull = [
        2 * f - sp.Add(*map(differentiate, row, model.state))
        for f, row in zip(drift, noise.tolist(), strict=True)
    ]
    if noise.is_diagonal():
        return [force / noise[k, k] for k, force in enumerate(pull)]
    return list(noise.LUsolve(sp.Matrix(pull)))


def _with_inertia(model: Model, drift: sp.Matrix, noise: sp.Matrix) -> list[sp.Expr] | None:
    """Return that gradient for Boltzmann's law, if each position has a velocity with constant friction and noise."""
    state = model.state
    pairs = [(k, state.index(f)) for k, f in enumerate(drift) if f in state and noise[k, k] == 0]
    walled = np.isfinite(model._template.limits) & ~model._template.at_walls("periodic")
    paired = sorted(k for pair in pairs for k in pair) == list(range(len(state)))
    if not paired or walled.any() or not noise.is_diagonal() or noise.has(*state):
        return None
    gradient, velocities = [sp.S.Zero] * len(state), [state[v] for _, v in pairs]
    for position, v in pairs:
        friction = -differentiate(drift[v], state[v])
        force = sp.expand(drift[v] + friction * state[v])
        if not (friction.is_number and friction > 0) or noise[v, v] == 0 or force.has(*velocities):
            return None
        gradient[position], gradient[v] = (2 * friction / noise[v, v] * term for term in (force, -state[v]))
    return gradient


def equilibrium_exponent(model: Model, points: np.ndarray) -> sp.Expr | None:
    """The logarithm of the density but for a constant, if no current flows at these points and sympy can integrate."""
    given, state = sp.Tuple(model.drift, model.covariance), model.state
    varies = model.covariance.has(*state) and not model.covariance.is_diagonal()
    if (
        given.has(Call)
        or model._template.jumps
        or sp.count_ops(given) > _MOST_OPERATIONS
        or (varies and len(state) > _MOST_STATES_WITH_VARYING_NOISE)
    ):
        return None
    exact = {number: sp.Rational(f"{number:.12g}") for number in given.atoms(sp.Float)}
    drift, noise = (own.xreplace(exact) for own in given)
    singular = np.linalg.matrix_rank(coefficients(model, points[:1], np.zeros(1)).covariance[0]) < len(state)
    if (gradient := (_with_inertia if singular else _without_current)(model, drift, noise)) is None:
        return None
    exponent = sp.S.Zero
    for k, x in enumerate(state):
        # What the earlier states left over is free of them, if the field is a gradient.
        rest = sp.expand(gradient[k] - differentiate(exponent, x)) if k else gradient[0]
        if rest.has(*state[:k]) or (piece := _antiderivative(rest, x)) is None:
            return None
        exponent += piece
    inside = dict(zip(state, points[0].tolist(), strict=True))
    exponent = exponent.replace(sp.log, lambda u: sp.log(-u if u.subs(inside).is_negative else u))
    if exact:
        exponent = sp.nfloat(exponent, 12)
    return None if exponent.has(sp.I) else exponent
