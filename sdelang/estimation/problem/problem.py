"""A model and data made ready for fitting: bases chosen, and every free number given a place."""

import copy
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import sympy as sp

from sdelang.codegen.kernel import Constants, Numbers
from sdelang.data.trajectories import Trajectories
from sdelang.derive.densities.euler import nuisance_symbols
from sdelang.derive.model.basis_expansion import shapes_of
from sdelang.derive.model.canonical import EVEN_STEP, Anonymised, Placeholder, System, anonymise, is_timed
from sdelang.derive.model.dependence import Estimand, roles_of
from sdelang.derive.model.discontinuities import estimands_moving_jumps
from sdelang.derive.model.noiseless import noiseless_states
from sdelang.derive.model.values import constant_values, free_estimands, known_parameters
from sdelang.errors import DataError, ModelError
from sdelang.estimation.increments.fields import FieldIncrements
from sdelang.estimation.increments.paths import IncrementSource
from sdelang.estimation.increments.source import source_for
from sdelang.estimation.notes import CAUTION, notes_of
from sdelang.estimation.problem.domains import Uses, find_arguments
from sdelang.estimation.problem.field_domains import field_arguments
from sdelang.language.calls import Call, calls_in
from sdelang.language.fitted import Coefficient, Expansion
from sdelang.language.model import Model
from sdelang.language.spaces.basis import Arguments, Basis
from sdelang.language.spaces.space import Space


@dataclass(frozen=True)
class Label:
    name: str
    term: str = ""

    def __str__(self) -> str:
        return f"{self.name}[{self.term}]" if self.term else self.name


class Problem:
    """θ holds the free parameters, the nuisance variances, and then each unknown's coefficients."""

    # The parameters that differ between paths, and by how much each path's own exceed θ: (paths, varying).
    varying: tuple[sp.Symbol, ...] = ()
    offsets = np.empty((0, 0))
    settled: frozenset[Placeholder] = frozenset()  # the unknowns whose resolution is not to be searched for
    hidden: Mapping[str, int] = {}  # the states, by name, whose starting values a user may guess

    def __init__(
        self,
        model: Model,
        data: Any,
        spaces: Mapping[Placeholder, Space] | None = None,
        modes: Any = None,
        client: Any = None,
    ) -> None:
        self.data, self.client = data, client
        self.model, self.anonymised = model, anonymise(model._template)
        self.system, self.known = self.anonymised.system, known_parameters(model)
        self.roles = roles_of(self.system, free_estimands(model))
        if moving := estimands_moving_jumps(self.roles, self.anonymised.literals):
            name = self.original(moving[0]).name
            raise ModelError(
                f"{name} sets where a jump is, so the likelihood has no derivative by it. Smooth the jump "
                f"with tanh, or fit model.subs({{{name}: value}}) for several values and compare result.loglik."
            )
        self.increments, self.noiseless = self._read(data, modes, client)
        self.nuisance = tuple(nuisance_symbols(self.noiseless).values())
        self._literals = [float(number) for number in self.anonymised.literals]
        self._calls = _calls_by_function(self.system)
        self._functions = [model._values.get(source, source) for source in self.anonymised.functions]
        self._arguments: dict[tuple[tuple[sp.Expr, ...], ...], Arguments] = {}
        self._spaces = {o: (spaces or {}).get(o) or self._functions[o.index].space for o in self.unknowns}
        self.levels = dict.fromkeys(self.unknowns, 0)
        self._check_size()
        self.variances = self._moving_variances()
        self._bind()

    def _read(self, data: Any, modes: Any, client: Any) -> tuple[IncrementSource, tuple[int, ...]]:
        """Return the increments, and the states that must be fitted by least squares since they have no noise."""
        increments = source_for(self.model, data, is_timed(self.system), modes, client)
        return increments, noiseless_states(self.anonymised, self.known)

    @property
    def unknowns(self) -> list[Placeholder]:
        return [estimand for estimand in self.roles.free if isinstance(estimand, Placeholder)]

    @property
    def noisy(self) -> list[int]:
        """The states that have noise of their own."""
        return [k for k in range(len(self.model._state)) if k not in self.noiseless]

    @property
    def values(self) -> int:
        """How many increments of single numbers the data hold."""
        return self.increments.count * len(self.model._state)

    @property
    def has_local_basis(self) -> bool:
        return any(len(self.bases[estimand.index].neighbours) for estimand in self.unknowns)

    def at_levels(self, levels: Mapping[Placeholder, int]) -> "Problem":
        """Return the same problem with some spaces at other resolutions."""
        problem = copy.copy(self)
        problem.levels = {**self.levels, **levels}
        problem._check_size()
        problem._bind()
        return problem

    def settled_at(self, levels: Mapping[Placeholder, int]) -> "Problem":
        """Return the same, with these resolutions for good."""
        problem = self.at_levels(levels)
        problem.settled = frozenset(levels)
        return problem

    @functools.cached_property
    def paths(self) -> Trajectories:
        """The data, which must be in memory, with each particle as a path of its own."""
        return self.data._particles_as_paths()

    def steps_by_path(self) -> np.ndarray:
        """Return how many increments of each path count."""
        rows = np.flatnonzero(self.increments.sampled.keep)
        return np.bincount(self.paths._path_of(rows), minlength=len(self.paths))

    def with_offsets(self, varying: tuple[sp.Symbol, ...], offsets: np.ndarray) -> Self:
        """Return the problem in which these parameters differ from θ by so much on each path."""
        problem = copy.copy(self)
        problem.varying, problem.offsets = varying, offsets
        return problem

    def with_model(self, model: Model) -> Self:
        """Return the problem for a model of the same equations, in which other parameters have values."""
        problem = copy.copy(self)
        problem.model, problem.known = model, known_parameters(model)
        problem.roles = roles_of(self.system, free_estimands(model))
        problem._bind()
        return problem

    def shared_with(self, other: "Problem") -> tuple[np.ndarray, np.ndarray]:
        """Return where the estimands of both lie in this θ, and in that of a variant from `with_model`."""
        both = self.places.keys() & other.places.keys()
        return self.indices(both), other.indices(both)

    def with_data(self, data: Trajectories) -> Self:
        """Return the problem on other paths, with the same bases and scales."""
        problem = copy.copy(self)
        problem.data, problem.paths, problem.client = data, data, None
        problem.increments = problem._read(data, None, None)[0]
        return problem

    def conditioned(self, given: int, tails: float) -> Self:
        """Return the problem whose innovations have these `tails`, and whose first values are `given`, for a filter."""
        return self

    @property
    def tails(self) -> float:
        """The degrees of freedom of the innovations' law."""
        return math.inf

    def model_at(self, theta: np.ndarray) -> Model:
        """Return the model with these values for its estimands."""
        values: dict[Any, Any] = {}
        for estimand in self.roles.free:
            original, weights = self.original(estimand), theta[self.places[estimand]]
            numbers = tuple(
                Coefficient(value, 17) for value in (self.conversions(estimand)[0] @ weights).tolist()
            )
            basis = self.basis(estimand)
            values[original] = (
                Expansion(original.name, basis, tuple(weights.tolist()), numbers) if basis else numbers[0]
            )
        return self.model._with(values)

    def _bind(self) -> None:
        bases = [self._basis(k) for k in range(len(self._functions))]
        # Equal bases become one object, and so share what they cache.
        self.bases = [bases[bases.index(basis)] for basis in bases]
        self.shapes = shapes_of(self.bases)
        parameters = [estimand for estimand in self.roles.free if isinstance(estimand, sp.Symbol)]
        estimands = [*parameters, *self.nuisance, *self.roles.free[len(parameters) :]]
        ends = list(
            itertools.accumulate((b.size if (b := self.basis(o)) else 1 for o in estimands), initial=0)
        )
        self.places = {estimand: slice(*ends[k : k + 2]) for k, estimand in enumerate(estimands)}
        self.size = ends[-1]
        self._lay_out_constants(parameters)
        # Which of the user's terms are held at zero, in the order of θ.
        self.left_out = np.zeros(self.size, dtype=bool)
        for estimand in self.unknowns:
            self.left_out[self.places[estimand]][list(self.bases[estimand.index].redundant)] = True
        self.notes = notes_of(self._leave_out_shared_constants(), CAUTION)

    def _leave_out_shared_constants(self) -> Iterator[str]:
        """Leave a constant to one function only, as in f(x) + g(y), and yield a sentence on each such choice."""
        holders: dict[object, Placeholder] = {}
        for estimand in self.unknowns:
            term = self.bases[estimand.index].constant_term
            if term is None:
                continue
            effect = self.roles.effect(estimand)
            if all(change == 0 for change in effect):
                # Only its derivatives or differences appear, as for a potential.
                self.left_out[self.places[estimand].start + term] = True
            elif (first := holders.setdefault(effect, estimand)) != estimand:
                self.left_out[self.places[estimand].start + term] = True
                names = self.original(first).name, self.original(estimand).name
                yield "The data cannot tell apart a constant in {0} from one in {1}, so it was put in {0}.".format(
                    *names
                )

    def conversions(self, estimand: Estimand) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrices that take an estimand's part of θ to the user's coefficients, and back."""
        basis = self.basis(estimand)
        return (basis.to_user, basis.from_user) if basis else (np.eye(1), np.eye(1))

    def _lay_out_constants(self, parameters: list[sp.Symbol]) -> None:
        """The kernels' table is θ, followed by the weights of functions that are known already."""
        starts: list[int] = []
        known: list[float] = []
        for k, function in enumerate(self._functions):
            place = self.places.get(Placeholder(k))
            starts.append(place.start if place else self.size + len(known))
            known += [] if place else function.weights
        self.starts, self._known_weights = starts, np.array(known, dtype=float)
        self._model_constants = constant_values(self.anonymised, self.known, self.bases, starts)
        self.scalars = (*parameters, *self.nuisance)  # the symbols of the leading entries of θ

    def constants(self, theta: np.ndarray) -> Constants:
        """Return the model's constants at θ, with the nuisance variances and the data's step."""
        return (
            self._model_constants
            | dict(zip(self.scalars, theta, strict=False))
            | {EVEN_STEP: self.increments.step or 0.0}
        )

    def constants_at(self, theta: np.ndarray, rows: np.ndarray) -> Mapping[sp.Symbol, Any]:
        """Return the same for the increments of these rows, with an array for each parameter that varies by path."""
        constants: dict[sp.Symbol, Any] = self.constants(theta)
        if not self.varying:
            return constants
        offsets = self.offsets[self.paths._path_of(rows)].T
        return constants | {p: constants[p] + offset for p, offset in zip(self.varying, offsets, strict=True)}

    def table(self, theta: np.ndarray) -> np.ndarray:
        return np.concatenate([theta, self._known_weights])

    def numbers(self, theta: np.ndarray) -> Numbers:
        """Return the numbers for a kernel that has no constants but the model's."""
        constants = self.constants(theta)
        return np.array([constants[symbol] for symbol in self._model_constants], dtype=float), self.table(
            theta
        )

    def basis(self, estimand: Estimand) -> Basis | None:
        return self.bases[estimand.index] if isinstance(estimand, Placeholder) else None

    def indices(self, estimands: Iterable[Estimand]) -> np.ndarray:
        places = (self.places[estimand] for estimand in estimands)
        return np.array(sorted(k for place in places for k in range(place.start, place.stop)), dtype=int)

    def original(self, estimand: Estimand) -> Any:
        """Return the user's symbol or unknown."""
        if isinstance(estimand, Placeholder):
            return self.anonymised.functions[estimand.index]
        return self.anonymised.parameters[self.system.parameters.index(estimand)]

    def arguments(self, estimand: Placeholder) -> tuple[sp.Expr, ...]:
        """Return an unknown's arguments where it is first used, in the user's symbols."""
        return _restored_arguments(self.anonymised, estimand.index)

    def argument_values(self, estimand: Placeholder) -> Arguments:
        """Return values that an unknown's arguments take on the data."""
        return self._arguments[tuple(dict.fromkeys(node.args for node in self._calls[estimand.index]))]

    def labels(self, estimand: Estimand) -> list[Label]:
        if estimand in self.nuisance:
            return [
                Label(f"the misfit of {self.model._state[self.noiseless[self.nuisance.index(estimand)]]}")
            ]
        name, basis = self.original(estimand).name, self.basis(estimand)
        return (
            [Label(name, term) for term in basis.labels(self.arguments(estimand))] if basis else [Label(name)]
        )

    def size_at(self, levels: Mapping[Placeholder, int]) -> int:
        return sum(self._size_of(estimand, levels.get(estimand)) for estimand in self.roles.free)

    def _size_of(self, estimand: Estimand, level: int | None = None) -> int:
        if not isinstance(estimand, Placeholder):
            return 1
        return self._spaces[estimand].size(
            len(self._calls[estimand.index][0].args), level or self.levels[estimand]
        )

    def _check_size(self) -> None:
        count = self.increments.count
        size, largest = self.size_at({}), max(self.roles.free, key=self._size_of, default=None)
        smaller = "a model with fewer parameters"
        if isinstance(largest, Placeholder):
            smaller = (
                f"a smaller space for {self.original(largest).name}, whose {self._spaces[largest]} has "
                f"{self._size_of(largest):,} functions: a Polynomial of low degree, a sum of unknowns of "
                "one argument each, or Neural"
            )
        if self.values <= size or count < 1 + bool(size):
            on_bounds = self.increments.sampled.on_bounds
            left_out = f" ({on_bounds:,} more start on or outside a bound)" if on_bounds else ""
            if near := self.increments.sampled.near_walls:
                left_out += (
                    f" ({near:,} more may have touched a wall, so the steps are too long for these walls)"
                )
            raise DataError(
                f"Too few points: the data have {count:,} usable increment(s){left_out}, and the model has "
                f"{size:,} coefficients. An increment needs two successive points with no missing value. "
                f"Use more data, or {smaller}."
            )

    def _moving_variances(self) -> np.ndarray:
        """Return each state's mean Δx²/Δt. A state that never moves is refused, unless the model says so."""
        sampled = self.increments.sampled
        variances = sampled.variances.copy()
        for k in np.flatnonzero(variances == 0).tolist():
            is_input = k >= len(self.model._template.moved)
            if self.roles.free and not is_input and (self.roles.drift[k] != 0 or k not in self.noiseless):
                sampled.refuse_constant(k, self.model._state[k].name)
            # Declared constant, like an oscillator's own frequency. Any scale will do for it.
            variances[k] = 1.0
        return variances

    def _basis(self, index: int) -> Basis:
        function = self._functions[index]
        if Placeholder(index) not in self.roles.free:
            return function.basis
        uses = tuple(dict.fromkeys(node.args for node in self._calls[index]))
        if uses not in self._arguments:
            self._arguments[uses] = self._find_arguments(uses, function.name)
        estimand = Placeholder(index)
        return self._spaces[estimand].bind(
            replace(self._arguments[uses], name=function.name, level=self.levels[estimand])
        )

    def _find_arguments(self, uses: Uses, name: str) -> Arguments:
        constants = [*(self.known.get(p, 1.0) for p in self.system.parameters), *self._literals]
        if isinstance(sampled := self.increments.sampled, FieldIncrements):
            return field_arguments(self.system, sampled.modes, constants, uses, name, sampled)
        return find_arguments(self.system, self.increments, constants, uses, name, self.model._state)


@functools.lru_cache(maxsize=256)
def _calls_by_function(system: System) -> dict[int, list[Call]]:
    calls: dict[int, list[Call]] = {}
    for node in calls_in(*system.equations.expressions):
        calls.setdefault(node.source.index, []).append(node)
    return calls


@functools.lru_cache(maxsize=1024)
def _restored_arguments(anonymised: Anonymised, index: int) -> tuple[sp.Expr, ...]:
    return tuple(map(anonymised.restore, _calls_by_function(anonymised.system)[index][0].args))
