"""An SPDE as a module: its operator as numbers, and the rest of its drift and noise as code."""

import inspect
from collections.abc import Sequence
from typing import Any

import numpy as np

from sdelang.codegen.fields.dynamics import Dynamics
from sdelang.codegen.fields.grid import Waves
from sdelang.codegen.standalone.module import Dialect, Exported, Writer, number_list
from sdelang.codegen.standalone.numpy_dialect import unannotated
from sdelang.derive.fields import exponential, transforms
from sdelang.derive.fields.terms import Channel, Fluxes

_SUMMARY = """Stochastic partial differential equations in {}, exported by sdelang.

The state holds the coefficients of the modes of one field after another, and
dx = drift(x, t) dt + diffusion(x, t) dW in Itô's sense, with independent Wiener processes W."""

_PROJECTED = '''def projected(fluxes, grid, x, t):
    """The modes of some fluxes, by way of a grid."""
    zeros = 0 * x[:, :1] + 0 * grid.places[0]
    values = fluxes(xp.stack([column + zeros for column in (*grid.places, FROZEN, *on_grid(x, grid))], -1), t)
    return in_modes([values[..., k] for k in range(values.shape[-1])], grid, x, xp)'''

_REST = '''def rest(x, t):
    """The part of the drift that is not in OPERATOR."""
    return projected(drift_fluxes, DRIFT_GRID, x, t)'''

_NOISE = '''def noise_of(x, t, normals):
    """The modes of the noise per root of time, for standard normals."""
    return projected(noise_fluxes, NOISE_GRID, xp.concatenate([x, normals * SCALES], 1), t)


def diffusion(x, t=0.0):
    """σ(x, t), of shape (..., DIM, noises)."""
    x, units = array(x), xp.diag(xp.ones_like(SCALES))
    each = [noise_of(xp.broadcast_to(row, (len(units), DIM)), t, units).T for row in x.reshape(-1, DIM)]
    return xp.stack(each).reshape(*x.shape, len(units))'''

_DIAGONAL = '''def diffusion(x, t=0.0):
    """σ(x, t), of shape (..., DIM, DIM)."""
    return xp.broadcast_to(xp.diag(LOADING), (*array(x).shape, DIM))'''

_PUBLIC = '''def drift(x, t=0.0):
    """f(x, t), of shape (..., DIM)."""
    x = array(x)
    linear = multiplier(OPERATOR, BLOCKS)(x) + SOURCE
    return linear if rest is None else linear + rest(x.reshape(-1, DIM), t).reshape(x.shape)


def simulate(x0, t_end, dt, paths=None, seed=None, noise=None, t_start=0.0, method=METHOD):
    """Paths of the modes, of shape (paths, steps + 1, DIM), by the "exponential", "etdrk2" or "euler" method.

    x0 is 0, (DIM,) or (paths, DIM). noise is (paths, steps, DRAWS) Wiener increments of variance dt;
    without it they are drawn from numpy.random.default_rng(seed).
    """
    x0, steps = array(x0), round((t_end - t_start) / dt)
    t_start = t_start + lead(t_start, t_end, dt)
    if noise is None:
        shape = (paths or (len(x0) if x0.ndim == 2 else 1), steps, DRAWS)
        noise = np.random.default_rng(seed).normal(0, math.sqrt(dt), shape)
    parts = types.SimpleNamespace(
        operator=OPERATOR, source=SOURCE, variance=VARIANCE, blocks=BLOCKS, rest=rest, noise=NOISE
    )
    normals, stepper = array(noise) / math.sqrt(dt), Stepper(parts, dt, method, xp)
    states = [xp.broadcast_to(x0, (len(normals), DIM))]
    for step in range(steps):
        states.append(stepper(states[-1], t_start + step * dt, normals[:, step]))
    if not xp.isfinite(states[-1]).all():
        raise FloatingPointError("The field is no longer finite. Try a smaller dt.")
    return xp.stack(states, 1)'''

_STEPPING = ("identity_like", "root_of", "propagators", "multiplier", "Stepper")
_TRANSFORMS = ("wave_matrix", "along_axes", "on_grid", "in_modes")


def field_source(model: Exported, dynamics: Dynamics, method: str, dialect: Dialect) -> str:
    # The matrices hold the parameters' values, so there are none to edit.
    writer = Writer(model._replace(parameters=(), constants=dynamics.numbers[0].tolist()), dialect)
    parts, additive = dynamics.parts, dynamics.structure.additive
    numbers = {name.upper(): getattr(parts, name) for name in ("operator", "source", "variance", "blocks")}
    functions = [_REST if parts.rest else "rest = None"]
    grids = [_grid(writer, dynamics, "drift", dynamics.rest_fluxes)] if parts.rest else []
    if additive and not dynamics.is_correlated:
        numbers["LOADING"] = np.sqrt(dynamics.variances(dynamics.numpy))
        functions.append(_DIAGONAL)
    else:
        numbers["SCALES"] = dynamics.scales(dynamics.numpy)
        grids.append(_grid(writer, dynamics, "noise", dynamics.noise_fluxes, dynamics.channels))
        functions.append(_NOISE)
    shared = [getattr(exponential, name) for name in _STEPPING]
    shared += [getattr(transforms, name) for name in _TRANSFORMS if grids]
    blocks = [
        f"FROZEN = {dynamics.frozen!r}",
        *(f"{name} = {_literal(own)}" for name, own in numbers.items()),
        *grids,
    ]
    settings = [
        f"DIM, DRAWS, METHOD = {dynamics.size}, {dynamics.draws}, {method!r}",
        "import types",
        dialect.ARRAYS,
    ]
    ending = [
        *(unannotated(inspect.getsource(item)) for item in shared),
        "\n".join(blocks),
        *[_PROJECTED] * bool(grids),
        *functions,
        f"NOISE = {None if additive else 'noise_of'}",
        _PUBLIC,
    ]
    return writer.source(_SUMMARY.format(dialect.NAME), settings, ending)


def _grid(
    writer: Writer, dynamics: Dynamics, name: str, fluxes: Fluxes, channels: Sequence[Channel] = ()
) -> str:
    """Define the function of these fluxes, and return the source of their grid."""
    grid, kernel = dynamics.plan(fluxes, channels)
    summary = "For x holding a place, the time at which OPERATOR holds, and the fields' derivatives there."
    writer.define(f"{name}_fluxes", summary, kernel, dynamics.equation.dim, str(len(kernel.outputs)))
    nodes = ", ".join(number_list(waves.rule.nodes.tolist()) for waves in grid.analysis[0])
    entries = {key: _literal(value) for key, value in grid._replace(places=None)._asdict().items()}
    entries["places"] = f'[array(mesh.flatten()) for mesh in np.meshgrid({nodes}, indexing="ij")]'
    listed = "".join(f"    {key}={value},\n" for key, value in entries.items())
    return f"{name.upper()}_GRID = types.SimpleNamespace(\n{listed})"


def _literal(value: Any) -> str:
    if value is None or isinstance(value, int):
        return repr(value)
    if isinstance(value, Waves):
        return f"array(wave_matrix({', '.join(number_list(own.tolist()) for own in value.arguments)}))"
    if not isinstance(value, np.ndarray):
        return f"[{', '.join(map(_literal, value))}]"
    numbers = number_list(value.ravel().tolist())
    return f"{'array' if value.dtype.kind == 'f' else 'np.array'}({numbers}).reshape{value.shape}"
