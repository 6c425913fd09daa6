"""Simulating the modes of fields."""

import functools
import math
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.linalg
import sympy as sp

from sdelang.codegen.fields import linear
from sdelang.codegen.fields.dynamics import Dynamics, dynamics_of
from sdelang.codegen.fields.stepping import run_modes
from sdelang.codegen.loops.recurrence import NotFinite
from sdelang.codegen.runtime import random
from sdelang.derive.fields.boundaries import liftings
from sdelang.derive.fields.exponential import Stepper
from sdelang.errors import ModelError, SimulationError, warn
from sdelang.language.fields import Field, field_at
from sdelang.language.model import Model
from sdelang.language.spde import SPDE, is_additive, is_plain
from sdelang.language.symbols import dt, t
from sdelang.simulation.arguments import Request, as_array, is_stationary

METHODS = ("exponential", "etdrk2", "euler")
# How much Euler's method may amplify a wave over the whole run that should keep its size, as a logarithm.
_SPURIOUS_GROWTH = 0.1
# From so many modes on, the exponential of a full matrix takes many seconds.
_SLOW_MATRIX = 1500


def default_method(model: Model) -> str:
    """Return the second-order method, except for the models whose seeds have their paths from the first-order one."""
    return "exponential" if is_plain(model._template) else "etdrk2"


def initial_states(model: SPDE, x0: Any, time: float) -> np.ndarray:
    """A number or an expression is a field's profile, and an array holds the coefficients of modes."""
    names = [field.name for field in model.state]
    if is_stationary(x0):
        return np.zeros((1, len(names) * model.modes))
    if isinstance(x0, Mapping):
        by_name = {str(key): value for key, value in x0.items()}
        if len(names) > 1 and by_name.keys() != set(names):
            raise SimulationError(f"x0 must have the keys {names}; got {list(by_name)}.")
        given = [by_name[name] for name in names] if len(names) > 1 else [*by_name.values()]
    elif len(names) > 1 and np.shape(x0)[-1:] == (len(names) * model.modes,):
        given = np.split(as_array(x0), len(names), axis=-1)
    else:
        given = [x0] * len(names)
    if len(given) != len(names) or (len(names) > 1 and given[0] is x0 and not isinstance(x0, numbers.Real)):
        raise SimulationError(f"x0 must be a dict with a profile or modes for each of {names}.")
    lifted = (lifting.subs(t, time) for lifting in liftings(model._written))
    starts = list(map(functools.partial(_start_of, model), model.state, given, lifted))
    if len({len(start) for start in starts} - {1}) > 1:
        raise SimulationError("The fields in x0 have different numbers of paths.")
    return np.hstack(np.broadcast_arrays(*starts))


def _start_of(model: SPDE, field: Field, x0: Any, lifting: sp.Expr) -> np.ndarray:
    count = model.modes
    if is_stationary(x0):
        return np.zeros((1, count))
    try:
        x0 = x0(*field.args) if callable(x0) and not isinstance(x0, sp.Basic) else x0
        start: Any = as_array(x0) if not isinstance(x0, sp.Basic) else None
        if start is None or start.ndim == 0:
            profile = sp.sympify(x0 if start is None else float(start), strict=True)
            start = _coefficients(field, model._modes.wanted, profile - lifting)
        start = np.atleast_2d(start)
        valid = start.shape[1:] == (count,) and len(start) > 0 and np.isfinite(start).all()
    except (TypeError, ValueError):
        valid = False
    if not valid:
        given = f"shape {np.shape(x0)}" if isinstance(x0, np.ndarray) else repr(x0)[:80]
        raise SimulationError(
            f"x0 must be a finite number or expression in {list(field.args)}, the coefficients of the modes as "
            f'({count},) or (paths, {count}), or "stationary"; got {given}. For values on a grid, use sl.project.'
        )
    return start


def _coefficients(field: Field, modes: Any, profile: sp.Expr) -> np.ndarray:
    """They are the drift that the profile would give as a source."""
    bare = field_at(
        field.name, tuple(replace(axis, edges=()) for axis in field.axes), field.orders, field.args
    )
    source = SPDE({bare: profile * dt}, modes)
    if profile.is_zero:
        return np.zeros(source.modes)
    if source.parameters or source.unknowns or profile.has(Field):
        raise ValueError
    return dynamics_of(source, (0.0, 0.0)).drift(np.zeros((1, source.modes)), np.zeros(1))[0]


def noise_shape(model: SPDE, start: np.ndarray) -> dict[str, int]:
    additive = is_additive(model._template)
    return {"mode": start.shape[1] if additive else dynamics_of(model, (0.0, 0.0)).draws}


def run(request: Request) -> Any:
    schedule = request.schedule
    span = schedule.start, schedule.time(schedule.steps)
    dynamics = dynamics_of(request.model, span, dense=request.method != "etdrk2")
    if dynamics.is_dense and dynamics.size > _SLOW_MATRIX:
        warn(
            f'A term couples all {dynamics.size:,} modes, which is slow to set up. method="etdrk2" avoids that.'
        )
    if request.method == "euler":
        _require_stable(dynamics, schedule.step, schedule.steps)
    for caution in dynamics.cautions:
        warn(caution)
    start = _stationary(dynamics, request) if is_stationary(request.x0) else request.start
    noise = request.key if request.increments is None else request.increments
    try:
        if request.backend == "torch":
            from sdelang.simulation.differentiable import simulate_field_in_torch

            return simulate_field_in_torch(dynamics, start, request)
        parts = dynamics.parts
        width = dynamics.draws if parts.noise or parts.variance.any() else 0
        with np.errstate(all="ignore"):
            stepper = Stepper(parts, schedule.step, request.method, np)
            return run_modes(
                stepper, start, noise, width, schedule.model_time(0), schedule.steps, schedule.every
            )
    except NotFinite as failure:
        growing = dynamics.eigenvalues.real.max() * failure.step * schedule.step > 300
        cause = (
            "The linear part of the equation grows without limit. Check its signs, or use fewer modes."
            if growing
            else "Terms that are not linear take explicit steps, so use a smaller dt or fewer modes. Or one of "
            "them is not defined at the field's values."
        )
        field = request.model.state[failure.variable // len(dynamics.equation.modes)]
        raise SimulationError(
            f"Path {failure.path} blew up by t = {schedule.time(failure.step):.6g}: "
            f"{field} is no longer finite. {dynamics.ill_posed or cause}"
        ) from None


def _require_stable(dynamics: Dynamics, step: float, steps: int) -> None:
    """Euler multiplies each eigenvector by 1 + μ dt, which must not grow where the equation decays."""
    rates = dynamics.eigenvalues
    sizes = np.where(rates.real < 0, abs(rates), abs(rates.imag)) ** 2
    allowed = 2 * np.maximum(abs(rates.real), _SPURIOUS_GROWTH / (step * steps))
    largest = 1 / max(np.max(sizes / allowed), 1e-300)
    if step > largest * (1 + 1e-12):
        unit = 10.0 ** (math.floor(math.log10(largest)) - 2)
        raise SimulationError(
            f"Euler's method is unstable at dt = {step:g} with {len(rates):,} modes. The largest safe step is "
            f'{math.floor(largest / unit * (1 + 1e-13)) * unit:.3g}. The default method, "exponential", '
            "is stable at any step."
        )


def _stationary(dynamics: Dynamics, request: Request) -> np.ndarray:
    rates, parts = dynamics.eigenvalues, dynamics.parts
    if parts.rest or parts.noise or rates.real.max() > -1e-12 * abs(rates).max():
        raise ModelError(
            'x0="stationary" needs a linear equation with additive noise, in which every mode decays and nothing '
            "depends on time. Otherwise simulate a long run first, and start from its last values."
        )
    # Draws far beyond any that stepping reaches.
    normals = random.normals(request.key, len(request.start), 2**62, dynamics.size).T
    if parts.operator.ndim == 1:
        return normals * np.sqrt(parts.variance / (-2 * parts.operator)) - parts.source / parts.operator
    if not dynamics.structure.dense:
        # One exact step that is long enough to forget its start.
        return Stepper(parts, -40 / rates.real.max(), "exponential", np).kicks(normals)
    operator, source = linear.operator(dynamics.equation, dynamics.numbers)
    covariance = scipy.linalg.solve_continuous_lyapunov(
        operator, -np.diag(dynamics.variances(dynamics.numpy))
    )
    values, vectors = np.linalg.eigh(covariance)
    return normals @ (vectors * np.sqrt(np.maximum(values, 0))).T - np.linalg.solve(operator, source)
