"""A system of equations as a record: its drift, noise loadings and noise covariance, and what is measured."""

import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import sympy as sp

from sdelang.language.calculus import differentiate
from sdelang.language.calls import calls_in
from sdelang.language.effects import Effect
from sdelang.language.inputs import IMPULSE, LINEAR
from sdelang.language.jumps import Source
from sdelang.language.laws import Law, law_of
from sdelang.language.modes import Modes
from sdelang.language.neighbourhood import Neighbourhood
from sdelang.language.regimes import Chain
from sdelang.language.starts import Start
from sdelang.language.symbols import t
from sdelang.language.walls import Walls

Rows = tuple[tuple[sp.Expr, ...], ...]


@dataclass(frozen=True)
class Equations:
    """d state[i] = drift[i] dt + Σₖ loading[i][k] noises[k], read in Itô's sense.

    The product of noises j and k is correlation[j][k] dt. The last states are the `inputs`, which have
    neither drift nor noise: whatever computes with the state takes them along.
    """

    state: tuple[sp.Symbol, ...]
    drift: tuple[sp.Expr, ...]
    loading: Rows
    noises: tuple[sp.Symbol, ...]
    correlation: Rows
    bounds: Rows  # the lowest and highest value of each state
    neighbourhood: Neighbourhood | None = None  # for particles
    modes: Modes | None = None  # for fields, which are then the states. They are the first one's
    inputs: int = 0
    observed: tuple[str, ...] = ()  # the columns of the data, if they are not the states
    observations: tuple[sp.Expr, ...] = ()  # what each of those holds
    errors: tuple[sp.Symbol, ...] = ()  # the standard normals in them
    jump_increments: tuple[sp.Symbol, ...] = ()
    jumps: Rows = ()  # for each: its rate, its sizes' mean and std, and then its loading on each state
    walls: Walls = ()
    input_kinds: tuple[str, ...] = ()  # of the first inputs, as far as they were declared
    starts: Rows = ()  # for each state, a `Start` or nothing
    start_time: float | None = None  # when those hold, if not at each path's first time
    effects: Rows = ()  # an `Effect` for each parameter that is drawn for each path
    laws: Rows = ()  # for each column, any law that is not normal. Its observation then stands in for that
    regimes: Rows = ()  # a `Chain`
    edges: Rows = ()  # for each field, the value or slope at the two ends of each axis, unless all are zero
    spectrum: tuple[sp.Expr, ...] = ()  # of the fields' noise, if it is a formula

    def map(self, change: Callable[[sp.Expr], sp.Expr]) -> "Equations":
        def rows(matrix: Rows) -> Rows:
            return tuple(tuple(map(change, row)) for row in matrix)

        return replace(
            self,
            drift=tuple(map(change, self.drift)),
            loading=rows(self.loading),
            correlation=rows(self.correlation),
            bounds=rows(self.bounds),
            observations=tuple(map(change, self.observations)),
            jumps=rows(self.jumps),
            starts=rows(self.starts),
            effects=rows(self.effects),
            laws=rows(self.laws),
            regimes=rows(self.regimes),
            edges=rows(self.edges),
            spectrum=tuple(map(change, self.spectrum)),
        )

    @property
    def expressions(self) -> list[sp.Expr]:
        return [
            *self.drift,
            *itertools.chain(*self.loading, *self.correlation, *self.bounds, *self.jumps),
            *self.observations,
            *itertools.chain(*self.starts, *self.effects, *self.laws, *self.regimes, *self.edges),
            *self.spectrum,
        ]

    @property
    def moved(self) -> tuple[sp.Symbol, ...]:
        """The states that are not inputs."""
        return self.state[: len(self.state) - self.inputs]

    @property
    def between_samples(self) -> dict[sp.Symbol, str]:
        """The kind of each input."""
        kinds = itertools.chain(self.input_kinds, itertools.repeat(LINEAR))
        return dict(zip(self.state[len(self.moved) :], kinds, strict=False))

    @property
    def started(self) -> dict[int, Start]:
        """The declared starts, by the number of their state."""
        return {k: Start(*row) for k, row in enumerate(self.starts) if row}

    @property
    def random_effects(self) -> list[Effect]:
        return [Effect(*row) for row in self.effects]

    @property
    def chain(self) -> Chain | None:
        return Chain(self.regimes[0][0], self.regimes[1], self.regimes[2:]) if self.regimes else None

    @property
    def drawn(self) -> list[sp.Symbol]:
        """The parameters that take no value, since each path draws them: the effects, and any regime."""
        return [row[0] for row in (*self.effects, *self.regimes[:1]) if row[0] not in self.state]

    @property
    def observation_laws(self) -> dict[int, Law]:
        """The laws that are not normal, by the number of their column."""
        return {k: law_of(row) for k, row in enumerate(self.laws) if row}

    @property
    def drawn_observations(self) -> list[sp.Expr]:
        """Each column as a function of the states and of the standard normal errors."""
        drawn = list(self.observations)
        for k, law in self.observation_laws.items():
            drawn[k] = law._drawn(next(error for error in self.errors if drawn[k].has(error)))
        return drawn

    @property
    def unstarted(self) -> "Equations":
        """The same equations, without any declared start."""
        return replace(self, starts=(), start_time=None)

    @property
    def impulses(self) -> list[sp.Symbol]:
        return [u for u, kind in self.between_samples.items() if kind == IMPULSE]

    @property
    def sources(self) -> list[Source]:
        return [
            Source(dJ, row[0], row[1], row[2], row[3:])
            for dJ, row in zip(self.jump_increments, self.jumps, strict=True)
        ]

    def with_sources(self, sources: Iterable[Source]) -> "Equations":
        """Return the equations with these sources of jumps in place of their own."""
        listed = list(sources)
        return replace(
            self,
            jump_increments=tuple(source.increment for source in listed),
            jumps=tuple(source.expressions for source in listed),
        )

    def with_inputs(self, symbols: Sequence[sp.Symbol]) -> "Equations":
        """Return the equations with these symbols as further inputs."""
        count = len(symbols)
        zeros = (sp.S.Zero,) * count
        return replace(
            self,
            state=(*self.state, *symbols),
            inputs=self.inputs + count,
            drift=(*self.drift, *zeros),
            loading=(*self.loading, *[(sp.S.Zero,) * len(self.noises)] * count),
            bounds=(*self.bounds, *[(-sp.oo, sp.oo)] * count),
            walls=self.walls and (*self.walls, *[("truncate", "truncate")] * count),
        ).with_sources(source._replace(loading=(*source.loading, *zeros)) for source in self.sources)

    def with_constant_states(self, symbols: Sequence[sp.Symbol]) -> "Equations":
        """Return the equations with these symbols as last states that have no drift, no noise and no start."""
        moved, known, longer = len(self.moved), len(self.state), self.with_inputs(symbols)
        order = [*range(moved), *range(known, len(longer.state)), *range(moved, known)]
        return replace(
            longer.of_states(order), inputs=self.inputs, starts=self.starts, start_time=self.start_time
        )

    def with_noises(self, loading: Rows, correlation: Rows) -> "Equations":
        """Return the equations with other noises, one for each row of `correlation`."""
        noises = sp.symbols(f"dW:{len(correlation)}")
        return replace(self, loading=loading, noises=noises, correlation=correlation)

    def observing(
        self, names: Sequence[str], observations: Sequence[sp.Expr], errors: Sequence[sp.Symbol] = ()
    ) -> "Equations":
        """Return the equations with these columns of data in place of any that they had."""
        return replace(
            self, observed=tuple(names), observations=tuple(observations), errors=tuple(errors), laws=()
        )

    def of_states(self, chosen: Sequence[int]) -> "Equations":
        """Return the equations of the `chosen` states, in that order, with none of them an input."""

        def taken(rows: tuple[Any, ...]) -> tuple[Any, ...]:
            return rows and tuple(rows[i] for i in chosen)

        fields = {
            name: taken(getattr(self, name)) for name in ("state", "drift", "loading", "bounds", "walls")
        }
        around: Any = self.neighbourhood and self.neighbourhood.reordered(list(chosen))
        return replace(self.unstarted, **fields, inputs=0, neighbourhood=around).with_sources(  # type: ignore[arg-type]
            source._replace(loading=taken(source.loading)) for source in self.sources
        )

    @property
    def boxes(self) -> tuple[tuple[sp.Expr, ...] | None, ...]:
        """The ends of each periodic state."""
        if self.neighbourhood:
            return tuple(self.neighbourhood.box)
        kinds = self.walls or [()] * len(self.state)
        return tuple(
            ends if "periodic" in own else None for ends, own in zip(self.bounds, kinds, strict=True)
        )

    @property
    def observation_means(self) -> tuple[sp.Expr, ...]:
        return tuple(y.xreplace(dict.fromkeys(self.errors, sp.S.Zero)) for y in self.observations)

    @property
    def observation_covariance(self) -> Rows:
        """R, that of the errors of measurement."""
        sizes = [[differentiate(y, e) for e in self.errors] for y in self.observations]
        return tuple(tuple(sp.Add(*map(sp.Mul, a, b)) for b in sizes) for a in sizes)

    @property
    def limits(self) -> np.ndarray:
        """The bounds as numbers: (states, 2). A periodic state has none."""
        limits = np.array(self.bounds, dtype=float)
        limits[self.at_walls("periodic")[:, 0]] = -np.inf, np.inf
        return limits

    def at_walls(self, *kinds: str) -> np.ndarray:
        """Which of the (states, 2) bounds are walls of these kinds."""
        return np.isin(self.walls, kinds) if self.walls else np.zeros((len(self.state), 2), dtype=bool)

    @property
    def variables(self) -> tuple[sp.Symbol, ...]:
        """The states, or the coordinates of a field."""
        return self.state if self.modes is None else self.state[0].args

    @property
    def parameters(self) -> tuple[sp.Symbol, ...]:
        symbols = set().union(*(e.free_symbols for e in self.expressions)) - {*self.variables, *self.errors}
        return tuple(sorted((s for s in symbols if s.name != t.name), key=natural_order))

    @property
    def functions(self) -> tuple[Any, ...]:
        """The source of each call: unknowns, and functions fitted earlier."""
        return tuple(dict.fromkeys(node.source for node in calls_in(*self.expressions)))

    @property
    def covariance(self) -> Rows:
        """Σ, the covariance of the state's increments per unit time."""
        used = [[(k, g) for k, g in enumerate(row) if g != 0] for row in self.loading]
        return tuple(
            tuple(sp.Add(*(g * self.correlation[k][m] * h for k, g in a for m, h in b)) for b in used)
            for a in used
        )


def natural_order(symbol: sp.Symbol) -> list[Any]:
    return [int(p) if k % 2 else p for k, p in enumerate(re.split(r"([0-9]+)", symbol.name))]
