"""The command's flags. Nothing heavy is imported, so that --help is quick."""

import argparse
from typing import Any, NoReturn

from sdelang import __version__


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}. See {self.prog} --help.\n")


def number(text: str) -> float:
    """Also a fraction, such as 1/252."""
    above, _, below = text.partition("/")
    if not float(below or 1):
        raise ValueError
    return float(above) / float(below or 1)


def setting(text: str) -> tuple[str, float]:
    name, _, value = text.rpartition("=")
    if not name:
        raise ValueError
    return name.strip(), number(value)


def bound(text: str) -> tuple[str, tuple[float | None, ...]]:
    name, _, ends = text.rpartition("=")
    if not name or ends.count(":") != 1:
        raise ValueError
    return name.strip(), tuple(number(end) if end else None for end in ends.split(":"))


def column(text: str) -> str | int:
    return int(text) if text.isascii() and text.isdigit() else text


def code(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def modes(text: str) -> Any:
    start, colon, stop = text.partition(":")
    return (
        slice(int(start or 0), int(stop) if stop else None)
        if colon
        else [int(part) for part in text.split(",")]
    )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the data").add_argument
    for role in ("time", "path", "particle"):
        add(
            f"--{role}",
            type=column,
            metavar="COLUMN",
            help=f"the column, or the array's axis, for the {role}",
        )
    add(
        "--state",
        type=column,
        nargs="+",
        action="extend",
        metavar="COLUMN",
        help="the columns of the states; or a body part, or an array",
    )
    add("--dt", type=number, help="the time between observations, such as 0.1 or 1/252")
    add(
        "--layout",
        choices=["long", "rows", "columns"],
        help="a row for each observation, or a path in each row or column",
    )
    add("--dayfirst", action=argparse.BooleanOptionalAction, help="whether 1/2/2024 is in February")
    add("--backwards", action=argparse.BooleanOptionalAction, help="whether the time column is an age")
    add("--sheet", type=column, help="the sheet of a workbook, or the table of a store")
    add(
        "--missing",
        type=code,
        nargs="*",
        action="extend",
        metavar="CODE",
        help="codes for a missing value, as -999",
    )
    add(
        "--confidence",
        type=number,
        metavar="SCORE",
        help="a tracker's points that score below this are missing",
    )


def _add_frames(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("frames of a field").add_argument
    add(
        "--frames",
        action=argparse.BooleanOptionalAction,
        help="the data are fields on a grid, which --state names; by default for TIFF, and for arrays with coordinates",
    )
    add("--grid", nargs="+", action="extend", metavar="NAME", help="the coordinates of such data")


def _add_model(parser: argparse.ArgumentParser, name: str = "model") -> None:
    parser.add_argument(
        name,
        metavar="MODEL",
        help="a Python file, which is run, with a `model` and perhaps a `candidate` to fit; or a saved model or fit",
    )
    parser.add_argument(
        "--set",
        type=setting,
        nargs="+",
        action="extend",
        default=[],
        metavar="NAME=VALUE",
        help="values for parameters",
    )


def _add_printing(parser: argparse.ArgumentParser) -> None:
    forms = parser.add_mutually_exclusive_group()
    forms.add_argument("--json", action="store_true", help="print JSON")
    forms.add_argument("--latex", action="store_true", help="print the equations in LaTeX")


def _add_fit(fit: argparse.ArgumentParser) -> None:
    fit.add_argument(
        "data", nargs="+", metavar="DATA", help="tables, arrays, or the files of trackers and simulators"
    )
    _add_model(fit, "--model")
    add = fit.add_argument_group("fitting").add_argument
    add(
        "--drift",
        metavar="SPACE",
        help='without --model, such as "Polynomial(3)" (the default) or "BSpline()"',
    )
    add("--diffusion", metavar="SPACE", help='likewise for the noise; by default "Polynomial(2)"')
    add("--structure", choices=["full", "diagonal", "scalar"], help="of the noise, without --model")
    add("--auto", action="store_true", help="without --model: grow the model by what the data pay for")
    add(
        "--inertia",
        action="store_true",
        help="without --model: the columns are positions with hidden velocities",
    )
    add("--memory", action="store_true", help="without --model: the noise is coloured")
    add("--jumps", action="store_true", help="without --model: the columns also jump")
    add("--regimes", type=int, metavar="N", help="without --model: the dynamics switch between N regimes")
    add("--volatility", action="store_true", help="without --model: the size of the noise is a hidden state")
    add("--period", type=number, help="without --model: the length of a season")
    add("--trend", action="store_true", help="without --model: the drift has a trend in time")
    add(
        "--transform",
        choices=["log", "sqrt"],
        help="without --model: learn the dynamics of this function of the data",
    )
    add(
        "--homogeneous", action="store_true", help="without --model: nothing depends on position or direction"
    )
    add("--interactions", action="store_true", help="without --model: learn the forces between particles")
    add(
        "--errors",
        choices=["fitted", "exposure", "known", "counts"],
        help="without --model: how the states are seen",
    )
    add("--effects", choices=["drift", "noise"], help="without --model: what differs between paths")
    add(
        "--inputs",
        nargs="+",
        action="extend",
        metavar="NAME",
        help="without --model: columns that drive the others",
    )
    add(
        "--bounds",
        type=bound,
        nargs="+",
        action="extend",
        metavar="NAME=LOW:HIGH",
        help="without --model, as x=0:",
    )
    add("--walls", choices=["truncate", "reflect", "absorb", "periodic"], help="what happens at those bounds")
    add("--robust", action="store_true", help="set stray points aside")
    add(
        "--per-path", nargs="+", action="extend", metavar="NAME", help="parameters with a value for each path"
    )
    add("--method", choices=["likelihood", "two-stage", "least-squares", "filter", "monte-carlo"])
    add("--samples", type=int, metavar="N", help="of a particle filter")
    add(
        "--substep",
        type=number,
        metavar="STEP",
        help="for a particle filter to take Euler's steps of this length",
    )
    add("--sparse", action=argparse.BooleanOptionalAction, help="select terms; the default without --model")
    add("--coarse", action="store_true", help="allow for long steps")
    add("--noisy", action="store_true", help="allow for measurement noise")
    add("--initial", type=setting, nargs="+", action="extend", metavar="NAME=VALUE", help="starting values")
    add("--modes", type=modes, help="the SPDE modes to use, such as 60:100 or 1,2,5")
    add("--seed", type=int, help="for training networks, and for a particle filter")
    add("--split", type=number, metavar="STEP", help="leave out steps longer than this, such as nights")
    add("--thin", type=int, metavar="N", help="keep every N-th point")
    add("--scan", action="store_true", help="read the data in pieces, for files larger than memory")
    _add_reading(fit)
    _add_frames(fit)
    _add_printing(fit)
    fit.add_argument(
        "--plot", metavar="FILE", help="draw the data, a simulation and the fit to a .png, .pdf or .svg file"
    )
    fit.add_argument("--save", metavar="FILE", help="save the fit as JSON")


def _add_simulate(simulate: argparse.ArgumentParser) -> None:
    _add_model(simulate)
    add = simulate.add_argument
    add(
        "--x0",
        nargs="+",
        default=[],
        metavar="VALUE",
        help='a number, one for each state, "stationary", or an npy file; by default the start in MODEL, or 0',
    )
    add(
        "--particles",
        type=int,
        help="start this many particles evenly at random in the box, or within 1 above --x0",
    )
    add("--t-end", type=number, required=True)
    add("--t-start", type=number, default=0.0)
    add("--dt", type=number, required=True)
    add("--paths", type=int)
    add("--seed", type=int)
    add(
        "--method",
        help="euler, milstein, taylor, implicit or tamed; for fields, etdrk2, exponential or euler",
    )
    add("--save-every", type=column, default=1, metavar="N", help='keep every N-th step, or only the "last"')
    add("--backend", choices=["numba", "torch"], default="numba")
    add("--hidden", action="store_true", help="give the states, and not what is observed")
    add(
        "--inputs",
        metavar="FILE",
        help="a table of the model's inputs over time; by default the `inputs` of MODEL",
    )
    add("--plot", metavar="FILE", help="draw the paths")
    add(
        "--save", metavar="FILE", help="write a .csv or .parquet file; without this or --plot, CSV is printed"
    )


def _add_forecast(forecast: argparse.ArgumentParser) -> None:
    _add_model(forecast)
    add = forecast.add_argument
    add(
        "data",
        nargs="+",
        metavar="DATA",
        help="the paths to continue; a model with unknowns is first fitted to them",
    )
    add("--horizon", type=number, required=True, help="how far ahead, in the data's unit of time")
    add(
        "--level",
        type=number,
        default=0.9,
        help="the probability between the low and high columns; 0.9 by default",
    )
    add("--seed", type=int, default=0)
    add("--hidden", action="store_true", help="give the states, and not what is observed")
    add(
        "--inputs",
        type=setting,
        nargs="+",
        action="extend",
        metavar="NAME=VALUE",
        help="the future of each input",
    )
    _add_reading(forecast)
    add("--plot", metavar="FILE", help="draw the fan chart of the first path")
    add("--save", metavar="FILE", help="write the table as CSV; without this or --plot, it is printed")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="sdelang",
        description="Learn the drift and noise of measured paths as formulas, and simulate them.",
    )
    parser.add_argument("--version", action="version", version=f"sdelang {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, summary: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)

    _add_fit(command("fit", "fit a model to data, or learn a formula"))
    _add_simulate(command("simulate", "simulate a model or a saved fit"))
    _add_forecast(command("forecast", "predict what comes after the data, with bands"))
    show = command("show", "print a model, a saved fit, or what is understood of a data file")
    show.add_argument("file", metavar="FILE")
    _add_printing(show)
    _add_reading(show)
    _add_frames(show)
    export = command("export", "print a module that simulates a model without sdelang")
    _add_model(export)
    export.add_argument("--backend", choices=["numba", "numpy", "torch"], default="numba")
    export.add_argument("--kernel", choices=["simulate", "fit"], default="simulate")
    export.add_argument("--save", metavar="FILE", help="write the module to a file")
    return parser
