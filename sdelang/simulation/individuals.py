"""Paths that differ in their parameters. Those ride along as states that never move, so that any kernel takes them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy as sp
from scipy import special

from sdelang.codegen.runtime import random
from sdelang.language.effects import at_deviations
from sdelang.language.model import Model
from sdelang.language.symbols import t
from sdelang.simulation.declared_start import evaluated

# Gives the effects a stream of their own, so that the noise does not depend on them.
_EFFECT_KEY = 0x165667B19E3779F9


def in_draws(model: Model) -> tuple[Model, list[sp.Symbol]]:
    """Return the model whose effects are written in standard normal draws; and those, followed by any regime."""
    effects = model._template.random_effects
    draws = [sp.Symbol(f"the draw of {effect.symbol}", real=True) for effect in effects]
    deviations = [effect.spread * draw for effect, draw in zip(effects, draws, strict=True)]
    regime = model._template.drawn[len(effects) :]
    return model._with_equations(at_deviations(model._template, deviations)) if effects else model, [
        *draws,
        *regime,
    ]


def drawn_effects(key: int, paths: int, count: int) -> np.ndarray:
    """Return the draws as (effects, paths)."""
    return random.normals(key ^ _EFFECT_KEY, paths, 0, count) if count else np.empty((0, paths))


def with_first_regime(model: Model, states: np.ndarray, given: Mapping[sp.Symbol, Any]) -> np.ndarray:
    """Return the states with the last, a standard normal draw, turned into a regime. `given` has time and inputs."""
    chain = model._written.chain
    assert chain is not None
    shares = evaluated(chain.shares, {**given, **dict(zip(model.state, states.T, strict=True))})
    regimes = np.sum(special.ndtr(states[:, -1:]) > shares.cumsum(axis=1)[:, :-1], axis=1)
    return np.column_stack([states[:, :-1], regimes])


def as_individuals(model: Model, starts: np.ndarray, key: int) -> tuple[Model, np.ndarray]:
    """Return the model and the starts at time 0, with each path's own effects and regime as further states."""
    model, draws = in_draws(model)
    if not draws:
        return model, starts
    drawn, switches = drawn_effects(key, len(starts), len(draws)), model._template.chain is not None
    given = {**dict(zip(draws, drawn, strict=True)), t: 0.0}
    model, starts = with_constant_states(model, draws), np.hstack([starts, drawn.T])
    return model, with_first_regime(model, starts, given) if switches else starts


def with_constant_states(model: Model, constants: list[sp.Symbol]) -> Model:
    """Return the model with these symbols as last states that never move, so that each path can have its own."""
    if not constants:
        return model
    return model._with_equations(model._template.with_constant_states(constants))._without(
        set(map(str, constants))
    )
