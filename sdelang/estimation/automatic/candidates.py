"""The models that `learn` writes. A plan says what the model has, and each part of the plan adds its own terms."""

import functools
import itertools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.estimation.scales import scaled_name
from sdelang.language.fitted import Coefficient
from sdelang.language.inputs import HOLD, LINEAR
from sdelang.language.jumps import jumps
from sdelang.language.laws import Law, LogNormal, Normal, Poisson
from sdelang.language.observations import exposure, normal
from sdelang.language.regimes import regime
from sdelang.language.sde import SDE
from sdelang.language.spaces.fourier import Fourier
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.language.spaces.space import Space
from sdelang.language.spaces.span import Span
from sdelang.language.symbols import dt, t, wiener
from sdelang.language.unknown import Covariance, Unknown, entries

# Above this many states, off-diagonal entries of Σ are constants unless the user asks for more.
_MOST_STATES_FULLY_VARYING = 3


INERTIA, MEMORY = "inertia", "memory"
FITTED, EXPOSED, KNOWN, COUNTS = "measurement noise", "exposure", "known errors", "counts"
HARMONICS = 2


class Plan(NamedTuple):
    """The columns, the candidates for their drift and noise, and all else that the model has."""

    columns: tuple[str, ...]  # those that have an equation
    drift: Space
    diffusion: Space
    structure: str | None = None
    bounds: tuple[tuple[str, Any], ...] = ()  # by column
    walls: Any = "truncate"  # or pairs of a column and its walls
    smooth: tuple[
        tuple[int, Any], ...
    ] = ()  # the columns without noise, each with a column or terms as its drift
    inputs: tuple[str, ...] = ()  # the columns that drive the others
    held: tuple[str, ...] = ()  # those of them that keep each value until the next
    switches: tuple[str, ...] = ()  # and those that have two values
    transform: str | None = None
    untransformed: tuple[str, ...] = ()  # the columns that it leaves as they are
    homogeneous: bool = False
    period: float | None = None
    harmonics: int = HARMONICS
    trend: float | None = None  # the time from which it is counted
    hidden: str = ""  # INERTIA or MEMORY
    volatility: bool = False
    errors: str = ""  # FITTED, EXPOSED, KNOWN or COUNTS
    error_columns: tuple[str, ...] = ()  # for KNOWN
    jumps: bool = False
    heavy_tails: bool = False  # whether a filter takes its innovations as Student's t
    regimes: int = 1
    switching: bool = True  # if not, each path keeps the regime in which it began
    effects: tuple[str, ...] = ()  # "drift", "noise" or both
    steep: bool = False  # whether a pair force is a sum of exponentials
    options: tuple[tuple[str, Any], ...] = ()  # of `fit`

    @property
    def names(self) -> tuple[str, ...]:
        """Of the states that the columns show."""
        transform = "log" if self.errors == COUNTS else self.transform
        return tuple(
            name if name in self.untransformed else scaled_name(transform, name) for name in self.columns
        )

    def on_scale(self, transform: str | None, untransformed: tuple[str, ...] = ()) -> "Plan":
        return self._replace(transform=transform, untransformed=untransformed)

    def with_season(self, period: float | None, harmonics: int = HARMONICS) -> "Plan":
        return self._replace(period=period, harmonics=harmonics)

    @property
    def is_sampled(self) -> bool:
        """Whether it is written for a particle filter."""
        return self.volatility or self.errors == COUNTS

    @property
    def is_periodic(self) -> bool:
        return any(self._boxes)

    @property
    def _boxes(self) -> tuple[tuple[sp.Expr, ...] | None, ...]:
        return SDE(dict.fromkeys(self.state, 0), **self.limits)._template.boxes if self.bounds else ()

    def with_waves(self, drift: bool, diffusion: bool) -> "Plan":
        """Return the plan in which the drift's and the noise's library, if asked, have waves for periodic columns."""
        if not any(boxes := self._boxes):
            return self

        def waves(order: int) -> Space:
            order = order if len(boxes) == 1 else 2 if len(boxes) == 2 and order > 2 else 1
            return functools.reduce(
                operator.mul, (Fourier(order, box[1] - box[0]) if box else Polynomial(order) for box in boxes)
            )

        return self._replace(
            drift=waves(3) if drift else self.drift, diffusion=waves(2) if diffusion else self.diffusion
        )

    def with_options(self, **options: Any) -> "Plan":
        return self._replace(options=tuple(sorted((dict(self.options) | options).items())))

    @property
    def limits(self) -> dict[str, Any]:
        """The bounds and walls, as arguments of an SDE."""
        by_state = isinstance(self.walls, tuple) and all(isinstance(pair, tuple) for pair in self.walls)
        return {"bounds": dict(self.bounds), "walls": dict(self.walls) if by_state else self.walls}

    @property
    def state(self) -> list[sp.Symbol]:
        return [sp.Symbol(name) for name in self.names]

    def unused(self, stem: str, before: str = "") -> str:
        """Return a stem that starts no column's name."""
        whole = before + stem
        taken = any(
            n.startswith(whole) and not n[len(whole) :][:1].isalpha() for n in (*self.columns, *self.inputs)
        )
        return self.unused(stem + "_", before) if taken else stem

    def each(self, stem: str) -> list[str]:
        """Return a name for each column."""
        stem = self.unused(stem)
        return [f"{stem}_{name}" for name in self.columns] if len(self.names) > 1 else [stem]

    def drifts(self, arguments: Sequence[sp.Symbol], suffix: str = "") -> list[sp.Expr]:
        names = (
            self.each("f")
            if self.structure is None
            else [f"{self.unused('f')}_{name}" for name in self.columns]
        )
        space = self._distinct(self.drift, arguments)
        return [Unknown(name + suffix, space)(*_ordered(space, arguments)) for name in names]

    def _distinct(self, space: Space, arguments: Sequence[sp.Symbol]) -> Space:
        """Return the space without the powers of a switch, which the data could not tell from the switch itself."""
        switches = [u for u in arguments if u.name in self.switches]
        if not (switches and isinstance(space, Polynomial) and space.degree > 1):
            return space
        powers = (itertools.combinations_with_replacement(arguments, k) for k in range(space.degree + 1))
        products = (own for own in itertools.chain(*powers) if all(own.count(u) < 2 for u in switches))
        return Span(arguments, [sp.Mul(*own) for own in products])

    def covariance(self, count: int, arguments: Sequence[sp.Symbol], suffix: str = "") -> np.ndarray:
        """Return the entries of Σ."""
        space = self._distinct(self.diffusion, arguments)
        sigma, taken = self.unused("Sigma") + suffix, _ordered(space, arguments)
        if count == 1 and self.structure is None:
            return np.array([[Unknown(sigma, space)(*taken)]])
        matrix = Covariance(sigma, space, count, self.structure or "full")
        covariance = np.zeros((count, count), dtype=object)
        for (i, j), entry in entries(matrix).items():
            constant = i != j and self.structure is None and count > _MOST_STATES_FULLY_VARYING
            covariance[i, j] = covariance[j, i] = (
                replace(entry, space=Polynomial(0))(*arguments) if constant else entry(*taken)
            )
        return covariance

    def increments(self, covariance: np.ndarray) -> list[sp.Expr]:
        """Return a noise for each state, with this covariance."""
        count, noise = len(covariance), self.unused("W", "d")
        if count == 1 and self.structure is None:
            return [sp.sqrt(covariance[0, 0]) * wiener(noise)]
        increments = wiener(" ".join(f"{noise}{k + 1}" for k in range(count)), covariance)
        return list(increments) if count > 1 else [increments]


def _ordered(space: Space, state: Sequence[sp.Symbol]) -> Sequence[sp.Symbol]:
    """Return the states that a space takes: those that a Span names, or else all."""
    by_name = {x.name: x for x in state}
    if isinstance(space, Span) and all(variable.name in by_name for variable in space.variables):
        return [by_name[variable.name] for variable in space.variables]
    return state


@functools.lru_cache(maxsize=64)
def model_of(plan: Plan) -> SDE:
    """Return the model. Its states are the columns, and then any hidden ones."""
    state, exact = plan.state, dict(plan.smooth)
    velocities = [sp.Symbol(name) for name in plan.each("v")] if plan.hidden == INERTIA else []
    inputs = list(map(sp.Symbol, plan.inputs))
    forces, covariance = _coefficients(
        plan, velocities, [*state, *velocities, *inputs], len(state) - len(exact)
    )
    for k, known in exact.items():
        span = isinstance(known, tuple) and replace(forces[k].source, space=Span(state, known))(*state)
        forces[k] = span or (forces[k] if known is None else known)
    forces = [f + sp.Add(*forcing) for f, *forcing in zip(forces, *_forcings(plan), strict=True)]
    noises = iter(plan.increments(covariance))
    kicks = [sp.S.Zero if k in exact else next(noises) for k in range(len(state))]
    forces, kicks, volatility = _with_volatility(plan, forces, kicks)
    forces, kicks, effects = _with_effects(plan, forces, kicks)
    sides = _sides(plan, velocities, forces, kicks) | volatility
    laws = zip(state, *map(plan.each, ("J", "rate", "jump_mean", "jump_std")), strict=True)
    for x, name, *law in (row for k, row in enumerate(laws) if plan.jumps and k not in exact):
        sides[x] += jumps(name, *map(sp.Symbol, law))
    kinds = {
        sp.Symbol(name): HOLD if name in plan.held else LINEAR for name in (*plan.inputs, *plan.error_columns)
    }
    model = SDE(
        sides,
        observe=_observations(plan),
        inputs=kinds if plan.held else list(kinds) or None,
        effects=effects,
        **plan.limits,
    )
    if plan.period in (None, 1):
        return model
    assert plan.period is not None
    # As a value, and not a number in the equations, the period prints in its place and compiles nothing.
    digits = len(f"{plan.period:.10g}".replace(".", "").lstrip("0"))
    return model._with({sp.Symbol(plan.unused("period")): Coefficient(plan.period, digits)})


def _coefficients(
    plan: Plan, velocities: list[sp.Symbol], arguments: list[sp.Symbol], noisy: int
) -> tuple[list[sp.Expr], np.ndarray]:
    """Return the drift of each column, or of its velocity, and Σ. With regimes, each has its own of both."""

    def of_regime(suffix: str) -> tuple[list[sp.Expr], np.ndarray]:
        if plan.homogeneous:
            return _isotropic(plan, velocities, noisy, suffix)
        return plan.drifts(arguments, suffix), plan.covariance(noisy, arguments, suffix)

    if plan.regimes == 1:
        return of_regime("")
    stem, numbers = plan.unused("rate"), range(plan.regimes)
    chain = regime(
        plan.unused("z"),
        [[sp.Symbol(f"{stem}_{i}_{j}") * int(plan.switching) for j in numbers] for i in numbers],
    )
    drifts, covariances = zip(*(of_regime(f"_{k}") for k in numbers), strict=True)

    def chosen(*values: Any) -> Any:
        return chain(*values) if any(value != 0 for value in values) else sp.S.Zero

    return [chosen(*own) for own in zip(*drifts, strict=True)], np.vectorize(chosen, [object])(*covariances)


def _isotropic(
    plan: Plan, velocities: list[sp.Symbol], count: int, suffix: str
) -> tuple[list[sp.Expr], np.ndarray]:
    """Return a force along the velocity and a noise alike in all directions, which both depend on the speed alone."""

    def of_speed(name: str, space: Space, odd: int) -> sp.Expr:
        if isinstance(space, Polynomial):
            space = Polynomial(max(space.degree - odd, 0) // 2)
        if velocities and space != Polynomial(0):
            return Unknown(plan.unused(name) + suffix, space)(sp.Add(*(v**2 for v in velocities)))
        return Unknown(plan.unused(name) + suffix, Polynomial(0))((velocities or plan.state)[0])

    forces = [of_speed("f", plan.drift, 1) * v for v in velocities] or [sp.S.Zero] * len(plan.state)
    return forces, np.diag(np.array([of_speed("Sigma", plan.diffusion, 0)] * count, dtype=object))


def _forcings(plan: Plan) -> Iterator[list[sp.Expr]]:
    """Yield the seasons of each column, and then the trends."""
    if plan.period:
        turns = sp.Symbol("s")
        waves = Span(
            turns,
            [wave(2 * sp.pi * k * turns) for k in range(1, plan.harmonics + 1) for wave in (sp.sin, sp.cos)],
        )
        yield [
            Unknown(name, waves)(t if plan.period == 1 else t / sp.Symbol(plan.unused("period")))
            for name in plan.each("season")
        ]
    if plan.trend is not None:
        since = sp.Symbol("s")
        origin = sp.Integer(plan.trend) if plan.trend == int(plan.trend) else sp.Float(plan.trend)
        yield [Unknown(name, Span(since, [since, since**2]))(t - origin) for name in plan.each("trend")]


def _with_volatility(
    plan: Plan, forces: list[sp.Expr], kicks: list[sp.Expr]
) -> tuple[list[sp.Expr], list[sp.Expr], dict[sp.Symbol, sp.Expr]]:
    """Return the forces, the noises times one hidden factor, and the equation of that factor's logarithm."""
    if not plan.volatility:
        return forces, kicks, {}
    sigma, kappa, xi = (sp.Symbol(plan.unused(name), positive=True) for name in ("sigma", "kappa", "xi"))
    h, (first, second) = sp.Symbol(plan.unused("h")), (wiener(plan.unused(name, "d")) for name in "WB")
    if len(kicks) == 1:
        kicks = [sigma * first]
        if plan.homogeneous:
            # A drift that may not depend on the state may still depend on the variance, as that of a price does.
            forces = [forces[0] + Unknown(plan.unused("f"), Polynomial(1))(sp.exp(h))]
    return forces, [sp.exp(h / 2) * kick for kick in kicks], {h: -kappa * h * dt + xi * second}


def _with_effects(
    plan: Plan, forces: list[sp.Expr], kicks: list[sp.Expr]
) -> tuple[list[sp.Expr], list[sp.Expr], dict[sp.Symbol, Law]]:
    """Return the forces with an offset for each path, the noises with a factor for each, and the laws of those."""
    laws: dict[sp.Symbol, Law] = {}
    if "drift" in plan.effects:
        offsets, spreads = (list(map(sp.Symbol, plan.each(stem))) for stem in ("offset", "offset_std"))
        forces = [f + offset for f, offset in zip(forces, offsets, strict=True)]
        laws |= {offset: Normal(0, spread) for offset, spread in zip(offsets, spreads, strict=True)}
    if "noise" in plan.effects:
        size, spread = (sp.Symbol(plan.unused(stem)) for stem in ("size", "size_sigma"))
        kicks, laws[size] = [size * kick for kick in kicks], LogNormal(1, spread)
    return forces, kicks, laws


def _sides(
    plan: Plan, velocities: list[sp.Symbol], forces: list[sp.Expr], kicks: list[sp.Expr]
) -> dict[sp.Symbol, sp.Expr]:
    """Return the equations, in which the forces and the noises act through any hidden states."""
    state = plan.state
    if plan.hidden == INERTIA:
        sides = {x: v * dt for x, v in zip(state, velocities, strict=True)}
        return sides | {v: f * dt + kick for v, f, kick in zip(velocities, forces, kicks, strict=True)}
    if plan.hidden == MEMORY:
        # Σ is that of the white noise which n becomes as tau shrinks.
        pushes, tau = list(map(sp.Symbol, plan.each("n"))), sp.Symbol(plan.unused("tau"), positive=True)
        sides = {x: (f + n) * dt for x, f, n in zip(state, forces, pushes, strict=True)}
        return sides | {n: -n / tau * dt + kick / tau for n, kick in zip(pushes, kicks, strict=True)}
    return {x: f * dt + kick for x, f, kick in zip(state, forces, kicks, strict=True)}


def _observations(plan: Plan) -> dict[Any, Any] | None:
    """Return what each column holds, unless that is its state exactly and nothing is hidden."""
    state, count = plan.state, len(plan.columns)
    if plan.errors == COUNTS:
        return {name: Poisson(sp.exp(y)) for name, y in zip(plan.columns, state, strict=True)}
    if not plan.errors:
        return {x: x for x in state} if plan.hidden or plan.volatility else None
    errors = [normal(plan.unused("e") + (str(k + 1) if count > 1 else "")) for k in range(count)]
    sizes = plan.error_columns or ([plan.unused("r")] * count if plan.homogeneous else plan.each("r"))
    means = map(exposure, state) if plan.errors == EXPOSED else state
    return {x: mean + sp.Symbol(r) * e for x, mean, r, e in zip(state, means, sizes, errors, strict=True)}
