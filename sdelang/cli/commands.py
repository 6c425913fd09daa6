"""The commands. Each returns what is to be printed."""

import contextlib
import json
import math
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np
import sympy as sp

import sdelang as sl
from sdelang.cli.inputs import as_flags, space_from, specification
from sdelang.cli.movies import frames_in
from sdelang.cli.outputs import after_writing, check_outputs, draw
from sdelang.cli.parser import number
from sdelang.cli.retry import READING
from sdelang.codegen.particles.geometry import Geometry
from sdelang.data.files import reading
from sdelang.data.formats.numpy_files import mapped_array
from sdelang.data.writing import csv_text, write_csv
from sdelang.derive.fields.grids import grid_in_header
from sdelang.errors import DataError, ModelError, SimulationError
from sdelang.estimation.context import aligned
from sdelang.language.inputs import LINEAR, resampled
from sdelang.safe_writing import replacing
from sdelang.simulation.declared_start import declared_time
from sdelang.terminal import printable


def _given(options: Namespace, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names if getattr(options, name) is not None}


def _data_for(model: Any, options: Namespace) -> Any:
    if (frames := frames_in(options.data, options, model)) is not None:
        return frames
    field = bool(model) and model._kind == "field"
    chosen: dict[str, Any] = ({"layout": "long"} if field else {}) | _given(options, *READING)
    if options.scan:
        if options.split is not None or options.thin:
            raise DataError(
                "--split and --thin need the data in memory. With --scan, make each stretch a path or a file."
            )
        return sl.scan(options.data, **chosen)
    data = sl.read(options.data, **chosen)
    data = data if options.split is None else data.split(options.split)
    data = data.thin(options.thin) if options.thin else data
    if not field or (grid := grid_in_header(data)) is None or len(model._template.modes.axes) > 1:
        return data
    rows = sl.project(model, data._rows, grid, dt=1.0)._rows
    modes = sl.Trajectories._unchecked(rows, data._lengths, data._clock, model._columns, data._has_gaps)
    modes._is_projected = True
    modes._origin = f"{data._origin} The modes are from the {len(grid)} grid points in the header."
    return modes


def fit(options: Namespace) -> str:
    check_outputs(options, [*options.data, options.model])
    spaces = {name: space_from(text) for name, text in _given(options, "drift", "diffusion").items()}
    spaces.update(
        _given(options, "structure", "regimes", "period", "transform", "errors", "effects", "inputs")
    )
    spaces.update(
        {
            name: True
            for name in (
                "auto",
                "inertia",
                "memory",
                "jumps",
                "volatility",
                "trend",
                "homogeneous",
                "interactions",
            )
            if getattr(options, name)
        }
    )
    spaces.update(_given(options, "walls") | ({"bounds": dict(options.bounds)} if options.bounds else {}))
    if (spaces and options.model) or (options.set and not options.model):
        raise ModelError(
            f"--{next(iter(spaces))} is for fits without --model. Write it into the model."
            if options.model
            else "--set is for fits with --model."
        )
    model = options.model and specification(options.model).model(options.set, to_fit=True)
    data = _data_for(model, options)
    if not (options.json or options.latex):
        # The files are still wanted if nobody reads this.
        with contextlib.suppress(*[OSError] * bool(options.save or options.plot)):
            print(data, end="\n\n", flush=True)
    chosen = _given(
        options,
        "method",
        "sparse",
        "coarse",
        "noisy",
        "modes",
        "seed",
        "robust",
        "per_path",
        "samples",
        "substep",
    )
    chosen["initial"] = dict(options.initial or ())
    result = sl.fit(model, data, **chosen) if model else sl.learn(data, **spaces, **chosen)

    def plot() -> None:
        shown = data._first_chunk() if options.scan else data
        if result.model._kind != "field" or isinstance(shown, sl.Frames):
            return draw(sl.plot.overview(result, shown), options.plot)
        return draw(
            sl.plot.fit(result, shown) if model.unknowns else sl.plot.residuals(result, shown), options.plot
        )

    writers = [(options.save, lambda: sl.save(result, options.save)), (options.plot, plot)]
    return after_writing(_formatted(result, options), *(writer for file, writer in writers if file))


def _formatted(item: Any, options: Namespace) -> str:
    if options.latex:
        return str(sp.latex(item))
    if not options.json:
        text = str(item)
        for note in (*item.notes, *item.diagnostics.advice) if isinstance(item, sl.Fit) else ():
            text = text.replace(printable(note), as_flags(note))
        return text
    model = getattr(item, "model", item)
    facts = {
        "equations": str(model).split("\n"),
        "latex": sp.latex(model),
        "state": [x.name for x in model.state],
        "drift": list(map(str, model.drift)),
        "covariance": [list(map(str, row)) for row in model.covariance.tolist()],
        "free": [own.name for own in (*model.parameters, *model.unknowns)],
    }
    if model is not item:
        names = (
            "method",
            "coarse",
            "noisy",
            "increments",
            "loglik",
            "loglik_stderr",
            "aic",
            "bic",
            "measurement_covariance",
            "stray",
            "notes",
        )
        facts |= {"estimates": item.table().to_dict("records")} | {
            name: getattr(item, name) for name in names
        }
        facts["alternatives"] = item.alternatives.to_dict("records") if item._tried or item._rivals else None
        facts["diagnostics"] = vars(item.diagnostics) | {"clean": item.diagnostics.clean}
    return json.dumps(_plain(facts), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    """JSON has no NaN or infinity, so those become null."""
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def forecast(options: Namespace) -> str:
    check_outputs(options, [options.model, *options.data])
    if not 0 < options.level < 1:
        raise DataError(f"--level takes a probability between 0 and 1, such as 0.9; got {options.level:g}.")
    given, data = specification(options.model), sl.read(options.data, **_given(options, *READING))
    item = given.item
    if options.set:
        item, data = given.model(options.set), aligned(item, data, "forecast")
    item = sl.fit(item, data) if isinstance(item, sl.Model) and (item.parameters or item.unknowns) else item
    inputs = dict(options.inputs) if options.inputs else None
    ahead = sl.forecast(item, data, options.horizon, seed=options.seed, inputs=inputs, hidden=options.hidden)
    if options.save:
        write_csv(ahead._table(options.level), options.save)
    if options.plot:
        draw(sl.plot.forecast(ahead, data), options.plot)
    return f"{data}\n\n{ahead}" if options.save or options.plot else csv_text(ahead._table(options.level))


def show(options: Namespace) -> str:
    if Path(options.file).suffix.lower() in (".py", ".json"):
        return _formatted(specification(options.file).item, options)
    if options.latex:
        raise DataError(f"--latex is for a model or a fit, and {options.file} is read as data.")
    if (frames := frames_in(options.file, options)) is not None:
        grid = {name: points.tolist() for name, points in frames.grid.items()}
        found = {
            "paths": len(frames),
            "names": frames.names,
            "grid": grid,
            "dt": frames.dt,
            "understood": str(frames),
        }
        return json.dumps(found, indent=2) if options.json else str(frames)
    data = sl.read(options.file, **_given(options, *READING))
    facts = {
        "paths": len(data),
        "particles": data.particles,
        "dim": data.dim,
        "names": data.names,
        "dt": data.dt,
        "understood": str(data),
    }
    return json.dumps(facts, indent=2) if options.json else str(data)


def simulate(options: Namespace) -> str:
    check_outputs(options, [options.model, options.inputs, *options.x0])
    given = specification(options.model)
    model = given.model(options.set)
    declared = given.x0 is not None or model._template.starts
    start = _start(model, options) if options.x0 or options.particles or not declared else given.x0
    if start is None:
        options.t_start = declared_time(model, options.t_start)
    chosen = _given(options, "paths", "seed", "method", "save_every", "backend", "t_start", "hidden")
    chosen["inputs"] = _inputs_from(options, model) if options.inputs else given.inputs
    data = sl.simulate(model, start, options.t_end, options.dt, **chosen)
    if options.save:
        (data.to_parquet if Path(options.save).suffix.lower() in (".parquet", ".pq") else data.to_csv)(
            options.save
        )
    if options.plot:
        draw(sl.plot.field(model, data) if model._kind == "field" else sl.plot.paths(data), options.plot)
    return str(data) if options.save or options.plot else csv_text(data.to_frame())


def _inputs_from(options: Namespace, model: Any) -> dict[str, Any]:
    """Return each input at the times of the steps."""
    names = model._names[len(model.state) :]
    table = sl.read(options.inputs, state=list(names) or None)
    times = options.t_start + options.dt * np.arange(
        math.floor((options.t_end - options.t_start) / options.dt + 1e-6) + 1
    )
    paths = [table[k] for k in range(len(table))]
    late = any(
        own.times[0] > times[0] + options.dt or own.times[-1] < times[-1] - options.dt for own in paths
    )
    if late and not (names and len(model._template.impulses) == len(names)):
        raise DataError(f"{options.inputs} must cover the times from {times[0]:g} to {times[-1]:g}.")
    listed = enumerate(names or table.names or ["input"])
    kinds = {u.name: kind for u, kind in model._template.between_samples.items()}
    return {
        name: [resampled(kinds.get(name, LINEAR), times, own.times, own._rows[:, k]) for own in paths]
        for k, name in listed
    }


def _start(model: Any, options: Namespace) -> Any:
    words = [
        word
        for part in options.x0 or ["0"]
        for word in ([part] if part.endswith(".npy") else part.replace(",", " ").split())
    ]
    if words == ["stationary"]:
        return "stationary"
    if len(words) == 1 and words[0].endswith(".npy"):
        with reading(Path(words[0])):
            return np.array(mapped_array(Path(words[0])))
    try:
        start = np.squeeze([number(word) for word in words])
    except ValueError:
        raise SimulationError(
            f'--x0 takes numbers, "stationary" or an npy file; got {" ".join(words)}.'
        ) from None
    if (model._kind == "particles") != bool(options.particles):
        raise SimulationError(
            "A particle system needs --particles N, or an npy file for --x0. Other models take no --particles."
        )
    if model._kind == "field" and start.size == len(model.state) > 1:
        return dict(zip(model.state, start.tolist(), strict=True))
    if model._kind != "particles":
        return start
    if (
        start.size not in (1, len(model.state))
        or min(options.particles, options.paths or 1, (options.seed or 0) + 1) < 1
    ):
        raise SimulationError(
            f"--x0 takes 1 or {len(model.state)} numbers here, and --particles, "
            "--paths and --seed must not be negative."
        )
    low, periods = Geometry.of(model._template).box.T
    shares = np.random.default_rng(options.seed).random(
        (options.paths or 1, options.particles, len(model.state))
    )
    return np.where(periods > 0, low + periods * shares, start + shares)


def export(options: Namespace) -> str:
    check_outputs(options, [options.model])
    model = specification(options.model).model(options.set, to_fit=options.kernel == "fit")
    source = sl.export(model, options.backend, kernel=options.kernel)
    if options.save:
        with replacing(options.save) as temporary:
            temporary.write_text(source, encoding="utf-8")
    return "" if options.save else source
