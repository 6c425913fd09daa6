"""The models that `learn` writes: first order, or with inertia, coloured noise, regimes or a hidden volatility."""

import functools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from sdelang.errors import ModelError
from sdelang.language.jumps import jumps
from sdelang.language.observations import exposure, normal
from sdelang.language.regimes import regime
from sdelang.language.sde import SDE
from sdelang.language.spaces.polynomial import Polynomial
from sdelang.language.spaces.space import Space
from sdelang.language.spaces.span import Span
from sdelang.language.symbols import dt, wiener
from sdelang.language.unknown import Covariance, Unknown, entries

# Above this many states, off-diagonal entries of Σ are constants unless the user asks for more.
_MOST_STATES_FULLY_VARYING = 3


class Candidates(NamedTuple):
    """The columns, and the candidates for their drift and noise."""

    names: tuple[str, ...]
    drift: Space
    diffusion: Space
    structure: str | None
    bounds: tuple[tuple[str, Any], ...] = ()  # by column
    walls: Any = "truncate"  # or pairs of a column and its walls
    plain_noise: bool = True  # whether `diffusion` is the default, which a coloured noise does not use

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
        taken = any(n.startswith(whole) and not n[len(whole) :][:1].isalpha() for n in self.names)
        return self.unused(stem + "_", before) if taken else stem

    def each(self, stem: str) -> list[str]:
        """Return a name for each column."""
        stem = self.unused(stem)
        return [f"{stem}_{name}" for name in self.names] if len(self.names) > 1 else [stem]

    def drifts(self, arguments: Sequence[sp.Symbol], suffix: str = "") -> list[sp.Expr]:
        names = (
            self.each("f")
            if self.structure is None
            else [f"{self.unused('f')}_{name}" for name in self.names]
        )
        return [Unknown(name + suffix, self.drift)(*_ordered(self.drift, arguments)) for name in names]

    def covariance(self, count: int, arguments: Sequence[sp.Symbol], suffix: str = "") -> np.ndarray:
        """Return the entries of Σ."""
        sigma, taken = self.unused("Sigma") + suffix, _ordered(self.diffusion, arguments)
        if count == 1 and self.structure is None:
            return np.array([[Unknown(sigma, self.diffusion)(*taken)]])
        matrix = Covariance(sigma, self.diffusion, count, self.structure or "full")
        covariance = np.zeros((count, count), dtype=object)
        for (i, j), entry in entries(matrix).items():
            constant = i != j and self.structure is None and count > _MOST_STATES_FULLY_VARYING
            covariance[i, j] = covariance[j, i] = (
                replace(entry, space=Polynomial(0))(*arguments) if constant else entry(*taken)
            )
        return covariance

    def noises(self, count: int, arguments: Sequence[sp.Symbol]) -> list[sp.Expr]:
        return self.increments(self.covariance(count, arguments))

    def increments(self, covariance: np.ndarray) -> list[sp.Expr]:
        """Return a noise for each state, with this covariance."""
        count, noise = len(covariance), self.unused("W", "d")
        if count == 1 and self.structure is None:
            return [sp.sqrt(covariance[0, 0]) * wiener(noise)]
        increments = wiener(" ".join(f"{noise}{k + 1}" for k in range(count)), covariance)
        return list(increments) if count > 1 else [increments]

    def observations(self) -> dict[sp.Symbol, sp.Expr]:
        """Return each column with an error of its own size."""
        errors = [
            normal(self.unused("e") + (str(k + 1) if len(self.names) > 1 else ""))
            for k in range(len(self.names))
        ]
        return {x: x + sp.Symbol(r) * e for x, r, e in zip(self.state, self.each("r"), errors, strict=True)}


def _ordered(space: Space, state: Sequence[sp.Symbol]) -> Sequence[sp.Symbol]:
    """Return the states that a space takes: those that a Span names, or else all."""
    by_name = {x.name: x for x in state}
    if isinstance(space, Span) and all(variable.name in by_name for variable in space.variables):
        return [by_name[variable.name] for variable in space.variables]
    return state


@functools.lru_cache(maxsize=32)
def first_order(
    library: Candidates, smooth: tuple[tuple[int, Any], ...] = (), with_jumps: bool = False
) -> SDE:
    """Return the plain model. `smooth` lists the columns without noise, each with a column or terms as its drift."""
    state, exact = library.state, dict(smooth)
    drifts, noises = library.drifts(state), iter(library.noises(len(state) - len(exact), state))
    for k, known in exact.items():
        space = Span(state, known) if isinstance(known, tuple) else None
        drifts[k] = (
            replace(drifts[k].source, space=space)(*state) if space else drifts[k] if known is None else known
        )
    sides = {x: drifts[k] * dt + (0 if k in exact else next(noises)) for k, x in enumerate(state)}
    laws = zip(state, *map(library.each, ("J", "rate", "jump_mean", "jump_std")), strict=True)
    for x, name, *law in (row for k, row in enumerate(laws) if with_jumps and k not in exact):
        sides[x] += jumps(name, *map(sp.Symbol, law))
    return SDE(sides, **library.limits)


@functools.lru_cache(maxsize=32)
def with_errors(library: Candidates, exposed: bool = False) -> SDE:
    """Return the plain model, seen through measurement noise, and perhaps under a full exposure."""
    state, observed = library.state, library.observations()
    sides = zip(state, library.drifts(state), library.noises(len(state), state), strict=True)
    observed = {x: y.xreplace({x: exposure(x)}) for x, y in observed.items()} if exposed else observed
    return SDE({x: f * dt + noise for x, f, noise in sides}, observe=observed, **library.limits)


@functools.lru_cache(maxsize=32)
def with_inertia(library: Candidates) -> SDE:
    positions, velocities = library.state, [sp.Symbol(name) for name in library.each("v")]
    state = [*positions, *velocities]
    forces = zip(velocities, library.drifts(state), library.noises(len(positions), state), strict=True)
    equations = {x: v * dt for x, v in zip(positions, velocities, strict=True)}
    return SDE(
        equations | {v: f * dt + noise for v, f, noise in forces},
        observe=library.observations(),
        **library.limits,
    )


@functools.lru_cache(maxsize=32)
def with_memory(library: Candidates) -> SDE:
    """Return the model with a coloured noise n. Σ is that of the white noise which n becomes as tau shrinks."""
    library = library._replace(diffusion=Polynomial(0)) if library.plain_noise else library
    state = library.state
    pushes = [sp.Symbol(n) for n in library.each("n")]
    tau = sp.Symbol(library.unused("tau"), positive=True)
    equations = {x: (f + n) * dt for x, f, n in zip(state, library.drifts(state), pushes, strict=True)}
    noises = zip(pushes, library.noises(len(state), state), strict=True)
    return SDE(
        equations | {n: -n / tau * dt + noise / tau for n, noise in noises},
        observe=library.observations(),
        **library.limits,
    )


@functools.lru_cache(maxsize=32)
def with_regimes(library: Candidates, count: int, noisy: bool) -> SDE:
    """Return the model in which each regime has its own drift and noise, and any can follow any other."""
    library = library._replace(diffusion=Polynomial(0)) if library.plain_noise else library
    state, stem, numbers = library.state, library.unused("rate"), range(count)
    chain = regime(library.unused("z"), [[sp.Symbol(f"{stem}_{i}_{j}") for j in numbers] for i in numbers])
    drifts = zip(*(library.drifts(state, f"_{k}") for k in numbers), strict=True)
    covariances = (library.covariance(len(state), state, f"_{k}") for k in numbers)
    noises = library.increments(np.vectorize(chain, [object])(*covariances))
    sides = {x: chain(*f) * dt + noise for x, f, noise in zip(state, drifts, noises, strict=True)}
    return SDE(sides, observe=library.observations() if noisy else None, **library.limits)


@functools.lru_cache(maxsize=32)
def with_volatility(library: Candidates) -> SDE:
    """Return the model whose variance has a logarithm that is a hidden Ornstein–Uhlenbeck process."""
    if len(state := library.state) > 1:
        raise ModelError(
            "volatility=True takes one column. Choose it with sl.read(..., state=...), or write the model out."
        )
    (x,), (f,), h = state, library.drifts(state), sp.Symbol(library.unused("h"))
    sigma, kappa, xi = (sp.Symbol(library.unused(name), positive=True) for name in ("sigma", "kappa", "xi"))
    first, second = (wiener(library.unused(name, "d")) for name in "WB")
    equations = {x: f * dt + sigma * sp.exp(h / 2) * first, h: -kappa * h * dt + xi * second}
    return SDE(equations, observe={x: x}, **library.limits)
