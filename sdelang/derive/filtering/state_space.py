"""A model as the filter sees it: f, Σ, and the observations' mean h and covariance R, with the unknowns expanded."""

import functools
import itertools
from collections.abc import Iterable, Sequence

import sympy as sp

from sdelang.derive.assignments import Assignments, real, reals
from sdelang.derive.model.basis_expansion import Expander
from sdelang.derive.model.bounds import held
from sdelang.derive.model.canonical import TIME, System
from sdelang.derive.model.dependence import with_real_powers
from sdelang.derive.model.exposures import exposures_in
from sdelang.derive.model.values import model_constants
from sdelang.derive.observations import observation_of
from sdelang.language.calls import Call
from sdelang.language.discontinuities import SWITCHES
from sdelang.language.primitives import Dot, IfPositive
from sdelang.language.spaces.basis import Shaped, weighted_sum
from sdelang.language.starts import STATIONARY

_NOT_SMOOTH = (*SWITCHES, sp.Abs, sp.Max, sp.Min, IfPositive, Dot)


class _WithNamedWeights(Expander):
    """The weights of a global basis are constants, so that their products can leave the loop, for many θ at once."""

    def __init__(self, shapes: Sequence[Shaped]) -> None:
        self.weights: dict[sp.Symbol, tuple[int, int]] = {}  # the function, and the place among its weights
        super().__init__(shapes)

    def _value(self, node: Call) -> sp.Expr:
        index, terms = node.source.index, []
        for patch in self.patches(node):
            if not sp.Tuple(patch.start, *patch.offsets).free_symbols:
                for offset, value in zip(patch.offsets, patch.values, strict=True):
                    weight = real(f"weight{index}_{patch.start + offset}")
                    self.weights[weight] = index, int(patch.start + offset)
                    terms.append(weight * value)
            else:
                terms.append(weighted_sum([patch], self.starts[index]))
        return sp.Add(*terms)


class StateSpace:
    """The filter's `variables` are the states, then the mean of each exposure, and then its earlier means."""

    def __init__(self, system: System, shapes: tuple[Shaped, ...]) -> None:
        self.equations = equations = system.equations
        expander, exposures = _WithNamedWeights(shapes), exposures_in(equations)
        self.assignments: Assignments = expander.assignments
        self.state, self.inputs = equations.moved, equations.state[len(equations.moved) :]
        self.variables = (*self.state, *reals("exposed", sum(own.steps for own in exposures.values())))
        # For each variable that holds an earlier step's mean, the one that held it a step before.
        self.delayed: dict[int, int] = {}
        averaged, later = {}, itertools.count(len(self.state) + len(exposures))
        for place, (node, exposure) in enumerate(exposures.items(), len(self.state)):
            chain = [place, *itertools.islice(later, exposure.steps - 1)]
            self.delayed |= dict(zip(chain[1:], chain, strict=False))
            averaged[node] = sp.Add(*(self.variables[k] for k in chain)) / exposure.steps

        def expanded(expressions: Iterable[sp.Expr]) -> list[sp.Expr]:
            return [self.assignments.let(expander(with_real_powers(e))) for e in expressions]

        dim = len(self.state)
        self.drift = expanded(equations.drift[:dim])
        self.covariance = [expanded(row[:dim]) for row in equations.covariance[:dim]]
        self.exposed = expanded(own.value for own in exposures.values())
        self._unaveraged = dict(zip(expanded(averaged.values()), self.exposed, strict=True))
        self.exposed += [sp.S.Zero] * len(self.delayed)
        self.shares = [float(own.share) for own in exposures.values()] + [1.0] * len(self.delayed)
        means, errors = observation_of(equations)
        self.means = expanded(y.xreplace(averaged) for y in means)
        self.errors = [expanded(entry.xreplace(averaged) for entry in row) for row in errors]
        self._starts = {k: expanded(start.moments) for k, start in equations.started.items()}
        regimes = equations.chain
        # The rates of any regimes row by row, and then their chances at the start.
        self.switching = expanded([*itertools.chain(*regimes.held_rates), *regimes.shares] if regimes else [])
        self.learned_noise = any(entry.has(Call) for row in equations.covariance for entry in row)
        ends = zip(self.state, equations.bounds, strict=False)
        self.bounded = {x for x, (low, high) in ends if not (low.is_infinite and high.is_infinite)}
        self.weights = expander.weights
        self.constants = (*model_constants(system, expander), *self.weights)
        self._sources: dict[sp.Symbol, frozenset[sp.Symbol]] = {}

    def held(self, values: Sequence[sp.Expr]) -> list[sp.Expr]:
        """The `variables` as the coefficients see them: within their bounds."""
        dim = len(self.state)
        return [*held(self.equations, [*values[:dim], *self.inputs])[:dim], *values[dim:]]

    def derivative(self, expression: sp.Expr, *variables: sp.Symbol) -> sp.Expr:
        for variable in sorted(variables, key=str):
            if variable not in self.sources(expression):
                return sp.S.Zero
            expression = self.assignments.let(self.assignments.diff(expression, variable))
        return expression

    def sources(self, *expressions: sp.Expr) -> frozenset[sp.Symbol]:
        """The variables, inputs, time and constants that these depend on."""
        found: set[sp.Symbol] = set()
        for symbol in set().union(*(e.free_symbols for e in expressions)):
            if symbol not in self._sources:
                value = self.assignments.definitions.get(symbol)
                self._sources[symbol] = frozenset([symbol]) if value is None else self.sources(value)
            found |= self._sources[symbol]
        return frozenset(found)

    def nonlinear_in(
        self, means: Sequence[sp.Expr], variances: Sequence[sp.Expr], variables: Sequence[sp.Symbol]
    ) -> frozenset[sp.Symbol]:
        """What the slopes of these means, or these variances, depend on."""
        slopes = [self.derivative(mean, x) for mean in means for x in variables]
        written = sp.Tuple(*map(self.assignments.written_out, means))
        return self.sources(*slopes, *variances, *written.atoms(*_NOT_SMOOTH))

    @functools.cached_property
    def nonlinear(self) -> frozenset[sp.Symbol]:
        """The variables that do not enter linearly, with slopes that no variable changes."""
        variances = list(itertools.chain(*self.covariance, *self.errors))
        found = self.nonlinear_in([*self.drift, *self.exposed, *self.means], variances, self.variables)
        return found.intersection(self.variables) | self.bounded

    @functools.cached_property
    def has_transition_matrix(self) -> bool:
        """Whether the states move by a linear equation with constant coefficients, driven linearly by any inputs."""
        moving, rates = (*self.variables, *self.inputs), [*self.drift, *self.exposed]
        found = self.nonlinear_in(rates, list(itertools.chain(*self.covariance)), moving)
        return (
            not (self.nonlinear or self.switching)
            and found.isdisjoint(moving)
            and TIME not in found | self.sources(*rates)
        )

    @functools.cached_property
    def direct(self) -> dict[int, int]:
        """For each state that a column gives as it is, but for errors and exposure: that column."""
        found = [self._unaveraged.get(mean, mean) for mean in self.means]
        return {i: found.index(x) for i, x in enumerate(self.state) if x in found}

    @functools.cached_property
    def starts(self) -> dict[int, list[sp.Expr]]:
        """The mean and the variance of each declared start, but for a number that a first reading gives anyway."""
        exact = {
            i for i, k in self.direct.items() if self.errors[k][k] == 0 and self.equations.start_time is None
        }
        return {
            i: own
            for i, own in self._starts.items()
            if not (i in exact and self.equations.started[i].is_known)
        }

    @functools.cached_property
    def stationary(self) -> list[int]:
        """The states that start from their stationary law."""
        return [i for i, start in self.equations.started.items() if start.kind == STATIONARY]

    @functools.cached_property
    def velocities(self) -> dict[int, int]:
        """For each hidden state that is the velocity of a `direct` one: that state."""
        pairs = ((self.drift[i], i) for i in self.direct if self.covariance[i][i] == 0)
        found = {self.state.index(f): i for f, i in pairs if f in self.state}
        return {v: i for v, i in found.items() if v not in self.direct}

    @functools.cached_property
    def depths(self) -> dict[int, int]:
        """Through how many drifts each state reaches an observation's mean. Those that never do are absent."""
        exposed = zip(self.variables[len(self.state) :], self.exposed, strict=True)
        reached = self.sources(*self.means, *(g for mean, g in exposed if mean in self.sources(*self.means)))
        found: dict[int, int] = {}
        for depth in range(len(self.state)):
            found = {i: depth for i, x in enumerate(self.state) if x in reached} | found
            reached = self.sources(*(self.drift[i] for i in found))
        return found

    @functools.cached_property
    def unreadable(self) -> list[int]:
        """The states that no column gives, either as they are or by its differences."""
        return [i for i in range(len(self.state)) if i not in self.direct and i not in self.velocities]

    @functools.cached_property
    def needs_initial_value(self) -> list[int]:
        """The states whose starting values matter to the filter, and cannot be read off the data."""
        return [i for i in self.unreadable if self.state[i] in self.nonlinear and i not in self.starts]


@functools.lru_cache(maxsize=64)
def state_space(system: System, shapes: tuple[Shaped, ...]) -> StateSpace:
    return StateSpace(system, shapes)
