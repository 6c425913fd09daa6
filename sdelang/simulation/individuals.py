"""Paths that differ in their parameters. Those ride along as states that never move, so that any kernel takes them."""

from dataclasses import replace

import numpy as np
import sympy as sp

from sdelang.codegen.runtime import random
from sdelang.language.effects import at_deviations
from sdelang.language.model import Model

# Gives the effects a stream of their own, so that the noise does not depend on them.
_EFFECT_KEY = 0x165667B19E3779F9


def in_draws(model: Model) -> tuple[Model, list[sp.Symbol]]:
    """Return the model whose effects are written in standard normal draws, and the symbols of those."""
    effects = model._template.random_effects
    draws = [sp.Symbol(f"the draw of {effect.symbol}", real=True) for effect in effects]
    deviations = [effect.spread * draw for effect, draw in zip(effects, draws, strict=True)]
    return model._with_equations(at_deviations(model._template, deviations)) if effects else model, draws


def drawn_effects(key: int, paths: int, count: int) -> np.ndarray:
    """Return the draws as (effects, paths)."""
    return random.normals(key ^ _EFFECT_KEY, paths, 0, count) if count else np.empty((0, paths))


def with_constant_states(model: Model, constants: list[sp.Symbol]) -> Model:
    """Return the model with these symbols as last states that never move, so that each path can have its own."""
    if not constants:
        return model
    equations = model._template
    moved, known, longer = len(equations.moved), len(equations.state), equations.with_inputs(constants)
    order = [*range(moved), *range(known, len(longer.state)), *range(moved, known)]
    longer = replace(longer.of_states(order), inputs=known - moved)
    return model._with_equations(longer)._without({symbol.name for symbol in constants})
