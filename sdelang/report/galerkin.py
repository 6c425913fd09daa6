"""An SPDE's eigenpairs and Galerkin matrices, for reading and for use."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import sympy as sp

from sdelang.codegen.fields import linear
from sdelang.codegen.fields.grid import grid_for
from sdelang.codegen.fields.pointwise import Equation
from sdelang.codegen.kernel import Numbers
from sdelang.derive.fields.boundaries import without_edges
from sdelang.derive.fields.closed_forms import entry_formula
from sdelang.derive.fields.grids import modes_of
from sdelang.derive.fields.pieces import NoClosedForm
from sdelang.derive.fields.terms import merged
from sdelang.derive.fields.transforms import in_modes, on_grid
from sdelang.derive.model.canonical import TIME, anonymise
from sdelang.derive.model.dependence import Estimand, estimands_in, roles_of
from sdelang.derive.model.values import constant_values, free_estimands, known_parameters
from sdelang.errors import ModelError
from sdelang.estimation.problem.field_domains import field_arguments
from sdelang.language.calls import Call, calls_in
from sdelang.language.model import Model
from sdelang.language.modes import Modes
from sdelang.language.spde import is_plain, modes_of_fields
from sdelang.terminal import for_printing


@dataclass(frozen=True, eq=False)
class Galerkin:
    """The linear part of the drift of a field's modes. Made by `galerkin`.

    For modes U it is (operator + Σ coefficient × its matrix) @ U + source. For θ(x) Δu, the matrix of a
    basis function ψ has the entries −λₖ ∫ ψ hₖ hⱼ. Index it by an unknown for (functions, modes, modes), or
    by a parameter for (modes, modes). With several fields, U holds the modes of one after another, and `[u, v]` is
    the block of `operator` by which v drives u.

    Attributes
    ----------
    eigenvalues, eigenfunctions
        λ and h, with Δh = −λh, of the first field.
    operator, source : ndarray
        Of the terms that are known.
    matrices : dict
        By the name of each parameter or unknown.
    terms : dict
        For each unknown, the basis function that each of its matrices belongs to.
    formulas : tuple of sympy equations
        The closed forms in use.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> u = sl.Field("u", {x: (0, sp.pi)})
    >>> heat = sl.SPDE({u: sl.laplacian(u) * sl.dt + sl.wiener("W")}, modes=3)
    >>> sl.galerkin(heat).eigenfunctions[1]
    sqrt(2)*sin(2*x)/sqrt(pi)
    """

    eigenvalues: np.ndarray
    operator: np.ndarray
    source: np.ndarray
    matrices: dict[str, np.ndarray]
    terms: dict[str, list[str]]
    _modes: Modes = field(repr=False)
    _families: tuple[tuple[int, int, int, int | None], ...] = field(repr=False)
    _others: tuple[str, ...] = field(repr=False)
    _fields: tuple[str, ...] = field(repr=False)

    def __getitem__(self, key: Any) -> np.ndarray:
        if isinstance(key, tuple) and len(key) == 2 and set(map(str, key)) <= set(self._fields):
            to, of = (self._fields.index(str(own)) * len(self._modes) for own in key)
            return self.operator[to : to + len(self._modes), of : of + len(self._modes)]
        if (name := getattr(key, "name", key)) not in self.matrices:
            raise ModelError(
                f"{name} has no Galerkin matrix here. Those that have are: {', '.join(self.matrices) or 'none'}."
            )
        return self.matrices[name]

    @functools.cached_property
    def eigenfunctions(self) -> tuple[sp.Expr, ...]:
        """h, orthonormal on the domain."""
        return tuple(map(self._modes.function, range(len(self._modes))))

    @functools.cached_property
    def formulas(self) -> tuple[sp.Eq, ...]:
        """The closed forms in use, for functions j and k along an axis, counted from 0.

        Entries are sums of these, and in several dimensions of their products.
        """
        return tuple(entry_formula(self._modes.axes[axis], *rest) for axis, *rest in self._families)  # type: ignore[arg-type]

    @for_printing
    def __repr__(self) -> str:
        lines = [
            f"{len(self._modes):,} modes, with eigenvalues from {self.eigenvalues[0]:.6g} to {self.eigenvalues[-1]:.6g}"
        ]
        lines += [f"h[{k}] = {self._modes.function(k)}" for k in range(min(len(self._modes), 3))]
        lines += [f"{name}: matrices of shape {own.shape}" for name, own in self.matrices.items()]
        return "\n".join(
            [*lines, *self._others, *(f"{formula.lhs} = {formula.rhs}" for formula in self.formulas)]
        )


def galerkin(model: Model) -> Galerkin:
    """The eigenpairs and Galerkin matrices of an SPDE, with the formulas for their entries.

    Terms that are not linear in the field have no matrix, and neither do functions of the field.

    Parameters
    ----------
    model : SPDE
        With or without unknowns.

    Returns
    -------
    Galerkin
        Print it for the formulas.

    Examples
    --------
    >>> x = sp.Symbol("x")
    >>> u = sl.Field("u", {x: (0, sp.pi)})
    >>> heat = sl.SPDE({u: sl.laplacian(u) * sl.dt + sl.wiener("W")}, modes=3)
    >>> sl.galerkin(heat).operator.diagonal()
    array([-1., -4., -9.])
    """
    modes, plain = modes_of(model, "galerkin"), is_plain(model._template)
    fields, model = (
        modes_of_fields(model._template)[1:],
        model._with_equations(without_edges(model._template)),
    )
    anonymised = anonymise(model._template)
    known = known_parameters(model)
    system, roles = anonymised.system, roles_of(anonymised.system, free_estimands(model))
    constants = [*(known.get(p, 0.0) for p in system.parameters), *map(float, anonymised.literals)]
    functions = [model._values.get(source, source) for source in anonymised.functions]
    uses = [
        [node for node in calls_in(*system.equations.drift) if node.source.index == k]
        for k in range(len(functions))
    ]
    bases = [
        f.space.bind(field_arguments(system, modes, constants, tuple(n.args for n in own), f.name))
        if f in model.unknowns
        else f.basis
        for f, own in zip(functions, uses, strict=True)
    ]
    weights = [getattr(f, "weights", np.zeros(basis.size)) for f, basis in zip(functions, bases, strict=True)]
    starts = np.cumsum([0, *map(len, weights)]).tolist()[:-1]
    numbers = (
        np.array(list(constant_values(anonymised, known, bases, starts).values()), dtype=float),
        np.concatenate([[], *weights]),
    )
    equation = Equation(system, bases, modes, others=fields)
    estimands = [
        estimand for estimand in roles.free if estimand in estimands_in(equation.terms.linear.values())
    ]
    linear.require_room(equation, 3, "galerkin")

    matrices, terms = {}, {}
    for estimand in estimands:
        is_parameter = isinstance(estimand, sp.Symbol)
        name = anonymised.restore(estimand).name if is_parameter else functions[estimand.index].name
        if any(
            estimands_in([s]).intersection(roles.free)
            for c in equation.terms.linear.values()
            for s, _ in linear.derivatives(c, estimand)
        ):
            raise ModelError(
                f"The operator is not linear in {name}, so {name} has no matrix. Give it a value with model.subs."
            )
        own = (
            linear.sensitivities(equation, [estimand], numbers)[:-1].T
            if plain
            else _by_grid(equation, estimand, numbers)
        )
        if is_parameter:
            matrices[name] = own[0]
        else:
            basis = bases[estimand.index]
            matrices[name] = np.tensordot(basis.from_user.T, own, 1)
            terms[name] = basis.labels([anonymised.restore(arg) for arg in uses[estimand.index][0].args])
    operator, source = linear.operator(equation, numbers) if plain else _on_a_grid(equation, numbers)
    families, others = [], []
    for item in _methods(equation, numbers, estimands) if plain else ():
        if isinstance(item, sp.Expr):
            others.append(f"By quadrature: {anonymised.restore(item)}")
        else:
            families.append(item)
    others += [
        f"On a grid, without a matrix: {anonymised.restore(flux.value)}" for flux in equation.terms.rest
    ]
    if any(c.has(TIME) for c in equation.terms.linear.values()):
        others.append("The matrices are those at t = 0.")
    operator = operator if operator.ndim == 2 else np.diag(operator)
    return Galerkin(
        modes.eigenvalues.copy(),
        operator,
        source,
        matrices,
        terms,
        modes,
        (*dict.fromkeys(families),),
        (*others,),
        tuple(field.name for field in model.state),
    )


def _on_a_grid(equation: Equation, numbers: Numbers) -> tuple[np.ndarray, np.ndarray]:
    """Return the operator and the source of any fields, from the drift of each single mode."""
    size = len(equation.modes) * len(equation.fields)
    fluxes = merged(form.flux(coefficient) for form, coefficient in equation.terms.linear.items())
    if not fluxes:
        return np.zeros(size), np.zeros(size)
    grid, states = grid_for(equation, fluxes, numbers, [0.0]), np.eye(size + 1, size)
    values = equation.at([flux.value for flux in fluxes], grid.places, 0.0, numbers, on_grid(states, grid))
    drifts = in_modes(values, grid, states)
    drifts[abs(drifts) < 1e-13 * abs(drifts).max()] = 0
    return (drifts[:-1] - drifts[-1]).T, drifts[-1]


def _by_grid(equation: Equation, estimand: Estimand, numbers: Numbers) -> np.ndarray:
    """Return how that operator changes with each coefficient of an estimand, in which it is linear."""
    if isinstance(estimand, sp.Symbol):
        part, places = 0, [equation.system.parameters.index(estimand)]
    else:
        first = sum(basis.size for basis in equation.bases[: estimand.index])
        part, places = 1, list(range(first, first + equation.bases[estimand.index].size))
    matrices = []
    for place in (None, *places):
        moved = numbers[0].copy(), numbers[1].copy()
        moved[part][place] += place is not None
        matrices.append(_on_a_grid(equation, moved)[0])
    return np.array(matrices[1:]) - matrices[0]


def _methods(equation: Equation, numbers: Any, estimands: list[Estimand]) -> Iterator[Any]:
    """The family of each closed form in use, and each coefficient that has none."""
    for (test, trial, _, _), coefficient in equation.terms.linear.items():
        parts: list[tuple[sp.Expr, Call | None]] = [
            part for estimand in estimands for part in linear.derivatives(coefficient, estimand)
        ]
        try:
            found = [
                own
                for part in parts or [(coefficient, None)]
                for own in linear.pieces_of(equation, *part, numbers)
            ]
        except NoClosedForm:
            yield coefficient
            continue
        for pieces in found if trial is not None else ():
            for axis, piece in enumerate(pieces):
                whole = piece.high - piece.low >= equation.modes.axes[axis].length and not piece.power
                yield (
                    axis,
                    test[axis],
                    (trial or test)[axis],
                    None if whole or piece.frequency else piece.power,
                )
