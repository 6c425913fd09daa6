"""The kernels of a model's particle filter. Its step is the simulator's own."""

import functools
import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace

import sympy as sp

from sdelang.codegen.kernel import Kernel, Sieve
from sdelang.derive.assignments import Assignments, real, reals
from sdelang.derive.filtering.guidance import BOOST, REMAINING, Guide, Target, conditioned, gap_to, log_normal
from sdelang.derive.model.basis_expansion import Expander
from sdelang.derive.model.bounds import held, held_within_bounds
from sdelang.derive.model.canonical import STEP, TIME, System
from sdelang.derive.model.exposures import exposures_in
from sdelang.derive.model.values import model_constants
from sdelang.derive.observations import observation_of
from sdelang.derive.schemes import update
from sdelang.derive.schemes.step import NOISE_SCALE
from sdelang.derive.schemes.switching import first_regime
from sdelang.language.calculus import differentiate
from sdelang.language.effects import at_deviations
from sdelang.language.equations import Equations
from sdelang.language.laws import KINDS, Cumulative, Normal
from sdelang.language.primitives import IfPositive
from sdelang.language.spaces.basis import Shaped
from sdelang.language.starts import LOGNORMAL, STATIONARY

KEEP, _WEIGHT = real("keep"), real("weight")  # the first is 0 where the exposures begin anew
_MOST_JUMPS, _IMPOSSIBLE = 8, sp.Float(-1e308)


@functools.lru_cache(maxsize=64)
def sampled_system(system: System) -> System:
    """Return the system in which the draws of the effects, and then any regime, are the last states."""
    equations, effects = system.equations, system.equations.random_effects
    draws = reals("draw", len(effects))
    equations = at_deviations(
        equations, [effect.spread * draw for effect, draw in zip(effects, draws, strict=True)]
    )
    regime = {symbol: real("regime") for symbol in equations.drawn}
    equations = equations.map(lambda e: e.xreplace(regime))
    return replace(system, equations=equations.with_constant_states([*draws, *regime.values()]))


def _to_second_order(equations: Equations) -> Equations:
    """Return equations whose Euler step has the drift's effect on the mean and on the noise right to second order."""
    dim, quiet = len(equations.moved), dict.fromkeys(equations.impulses, sp.S.Zero)
    slopes = [[differentiate(f.xreplace(quiet), x) for x in equations.moved] for f in equations.drift[:dim]]

    def carried(column: Sequence[sp.Expr]) -> list[sp.Expr]:
        more = (STEP / 2 * sp.Add(*map(sp.Mul, row, column)) for row in slopes)
        return [value + change for value, change in itertools.zip_longest(column, more, fillvalue=0)]

    loading = zip(*map(carried, zip(*equations.loading, strict=True)), strict=True)
    return replace(
        equations, drift=tuple(carried(equations.drift)), loading=tuple(loading) or equations.loading
    )


class Layout:
    """What a sample carries, and the symbols of the fields that the data give."""

    def __init__(self, system: System, shapes: tuple[Shaped, ...]) -> None:
        self.system, self._shapes, self.equations = system, shapes, system.equations
        equations, self.exposures = self.equations, exposures_in(system.equations)
        self.dim, (self.means, self.errors) = len(equations.moved), observation_of(equations)
        free = held_within_bounds(equations)[0]
        self.inputs, self.averages = free[self.dim :], reals("exposed", len(self.exposures))
        self.carry = (*free[: self.dim], *self.averages, _WEIGHT)
        self.seen, self.present = (reals(stem, len(self.means)) for stem in ("seen", "present"))
        self.shutters, self.loose = reals("shutter", len(self.exposures)), reals("loose", len(self.means))
        laws = equations.observation_laws
        normal = [mean if k not in laws else None for k, mean in enumerate(self.means)]
        # For each state that a column gives with a normal error or none: that column.
        self.direct = {i: normal.index(x) for i, x in enumerate(equations.moved) if x in normal}
        self.exact = [k for k in range(len(self.means)) if k not in laws and self.errors[k][k] == 0]
        self.noisy = [i for i in range(self.dim) if any(g != 0 for g in equations.loading[i])]
        self.stationary = [i for i, start in equations.started.items() if start.kind == STATIONARY]
        # The states that begin at their first reading, which therefore does not count.
        self.read = {i: k for i, k in self.direct.items() if i not in equations.started or k in self.exact}
        count = len(self.stationary)
        self.centres, self.roots = reals("centre", count), reals("root", count * count)

    def _kernel(self, draws: Sequence[sp.Symbol], steps: Assignments, outputs: Iterable[sp.Expr]) -> Kernel:
        expander = Expander(self._shapes, steps)
        outputs = tuple(map(expander, outputs))
        fields = (TIME, STEP, NOISE_SCALE, REMAINING, BOOST, KEEP, *self.inputs, *self.seen, *self.present)
        constants = (
            *model_constants(self.system, expander),
            *fields,
            *self.shutters,
            *self.loose,
            *self.centres,
        )
        return Kernel(
            (*self.carry, *draws),
            (*constants, *self.roots),
            tuple(expander.assignments.definitions.items()),
            outputs,
        )

    def _averaged(self, expression: sp.Expr) -> sp.Expr:
        return expression.xreplace(dict(zip(self.exposures, self.averages, strict=True)))

    def _begin(self) -> Kernel:
        equations, normals, steps = self.equations, reals("normal", self.dim), Assignments()
        steps.definitions |= zip(equations.state[self.dim :], self.inputs, strict=True)
        # A state without a start is the draw of an effect, unless it is read off the data.
        values = dict(zip(equations.moved, normals, strict=True))
        readings = {equations.state[i]: self.seen[k] for i, k in self.read.items()}
        for i, (kind, centre, spread) in equations.started.items():
            change = spread * normals[i]
            first = centre * sp.exp(change) if kind == LOGNORMAL else centre + change
            values[equations.state[i]] = first.xreplace(dict(zip(equations.moved, normals, strict=True)))
        for place, i in enumerate(self.stationary):
            roots = self.roots[place * len(self.stationary) :]
            change, (low, _) = (
                sp.Add(*map(sp.Mul, roots, (normals[j] for j in self.stationary))),
                equations.bounds[i],
            )
            values[equations.state[i]] = self.centres[place] + change
            if not low.is_infinite:
                # The lognormal law of the same mean and variance stays within the bound.
                size, variance = (
                    self.centres[place] - low,
                    sp.Add(*(root**2 for root in roots[: len(self.stationary)])),
                )
                logarithm = sp.log(1 + variance / size**2)
                stretch = sp.sqrt(logarithm / (variance + sp.Float(1e-300)))
                values[equations.state[i]] = low + size * sp.exp(stretch * change - logarithm / 2)
        for i, k in self.read.items():
            error = (
                self.errors[k][k]
                .xreplace({node: node.args[0] for node in self.exposures})
                .xreplace(values | readings)
            )
            values[equations.state[i]] = self.seen[k] + sp.sqrt(error + self.loose[k] ** 2) * normals[i]
        if chain := equations.chain:
            values[chain.symbol] = first_regime(chain, normals[-1]).xreplace(values)
        return self._kernel(normals, steps, [*values.values(), *[sp.S.Zero] * (len(self.averages) + 1)])

    def _step(self, second_order: bool) -> Kernel:
        equations = _to_second_order(self.equations) if second_order else self.equations
        equations = equations.with_sources(own._replace(rate=own.rate + BOOST) for own in equations.sources)
        targets = {
            i: Target(self.seen[k], self.present[k], self._averaged(self.errors[k][k]), real(f"for_guide{i}"))
            for i, k in self.direct.items()
            if i in self.noisy
        }
        step = update(equations, "euler", _MOST_JUMPS, guide := Guide(equations, targets))
        ends = dict(zip(equations.moved, held(equations, step.after), strict=False))
        averages = [
            KEEP * mean
            + shutter * ((own.value + own.value.xreplace(ends)) / 2 if second_order else own.value)
            for mean, shutter, own in zip(self.averages, self.shutters, self.exposures.values(), strict=True)
        ]
        outputs = [*step.after[: self.dim], *averages, _WEIGHT + sp.Add(*guide.weight)]
        return self._kernel((*step.draws, *(own.draw for own in targets.values())), step.assignments, outputs)

    def _weigh(self) -> Kernel:
        equations, (free, steps), laws = (
            self.equations,
            held_within_bounds(self.equations),
            self.equations.observation_laws,
        )
        terms = [
            IfPositive(self.present[k], self._averaged(law._log_density(self.seen[k])), 0)
            for k, law in laws.items()
        ]
        normal = [k for k in range(len(self.means)) if k not in laws and k not in self.exact]
        states = {k: i for i, k in self.direct.items()}
        gaps = [self.seen[k] - self._averaged(self.means[k]) for k in normal]
        gaps = [
            gap_to(equations, states[k], gap) if k in states else gap
            for k, gap in zip(normal, gaps, strict=True)
        ]
        covariance = [[steps.let(self._averaged(self.errors[i][j])) for j in normal] for i in normal]
        for place, k in enumerate(normal):
            gap, variance = steps.let(gaps[place]), covariance[place][place]
            terms.append(IfPositive(self.present[k], log_normal(gap, variance), 0))
            gains, covariance = conditioned(steps, covariance, place, variance, self.present[k])
            gaps = [other - gain * gap for other, gain in zip(gaps, gains, strict=True)]
        for i, (kinds, ends) in enumerate(zip(equations.walls, equations.bounds, strict=False)):
            walls = (wall for kind, wall in zip(kinds, ends, strict=True) if kind == "absorb")
            terms += [IfPositive(sp.Abs(free[i] - wall), 0, _IMPOSSIBLE) for wall in walls]
        return self._kernel((), steps, [*self.carry[:-1], _WEIGHT + sp.Add(*terms)])

    @functools.cache  # noqa: B019
    def sieve(self, second_order: bool) -> Sieve:
        told = sp.Tuple(*self.means, *itertools.chain(*self.errors))
        hidden = [i for i in range(self.dim) if self.direct.get(i) not in self.exact]
        ranked = sorted(hidden, key=lambda i: (not told.has(self.equations.state[i]), i not in self.noisy))
        sorted_by = self.dim if self.exposures else ranked[0] if ranked else 0
        return Sieve(self._begin(), self._step(second_order), self._weigh(), sorted_by)

    @functools.cached_property
    def prediction(self) -> Kernel:
        """For each column: its mean and variance given a sample, and the chances below and up to what was seen."""
        outputs, laws = list[sp.Expr](), self.equations.observation_laws
        for k, value in enumerate(self.seen):
            law = laws.get(k) or Normal(self.means[k], sp.sqrt(self.errors[k][k]) + sp.Float(1e-300))
            chances = (
                Cumulative(KINDS.index(type(law)), y, *law._arguments)
                for y in (value - int(law._counts), value)
            )
            outputs += map(self._averaged, (*law._moments, *chances))
        return self._kernel((), held_within_bounds(self.equations)[1], outputs)

    @functools.cached_property
    def rates(self) -> Kernel:
        """The drift's Jacobian row by row, and then the rate of each source of jumps and of leaving each regime."""
        equations, chain = self.equations, self.equations.chain
        slopes = [differentiate(f, x) for f in equations.drift[: self.dim] for x in equations.moved]
        events = [
            *(source.rate for source in equations.sources),
            *(sp.Add(*row) for row in (chain.rates if chain else ())),
        ]
        return self._kernel((), held_within_bounds(equations)[1], [*slopes, *events])


@functools.lru_cache(maxsize=64)
def layout_of(system: System, shapes: tuple[Shaped, ...]) -> Layout:
    """Return the layout for a model's own system. Without `observe=`, its states are seen exactly."""
    if not (equations := system.equations).observed:
        system = replace(system, equations=equations.observing([""] * len(equations.moved), equations.moved))
    return Layout(sampled_system(system), shapes)
