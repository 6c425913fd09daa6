"""What is released stays. A new name or argument is one more line in public_api.txt, and no line there may go."""

import argparse
import dataclasses
import inspect
import re

import pytest
import sympy as sp
from kinds import KINDS
from systems import OU, ROOT, WELL, heat

import sdelang as sl
from sdelang.cli.parser import build_parser
from sdelang.language.fields import _declare

PINNED = (ROOT / "tests" / "public_api.txt").read_text(encoding="utf-8").splitlines()

# Users name these classes, and never call them.
FOR_ANNOTATIONS = {
    *("Model", "Space", "Scan", "Fit", "ParameterEstimate", "FunctionEstimate", "CovarianceEstimate"),
    *(
        "Histogram",
        "Diagnostics",
        "Evaluation",
        "Loss",
        "Galerkin",
        "Resimulation",
        "Smoothed",
        "PerPathEstimate",
        "Bootstrap",
        "Forecast",
        "Passage",
        "Profile",
        "Stationary",
    ),
}


def parameters(name, function):
    yield name
    for place, p in enumerate(p for p in inspect.signature(function).parameters.values() if p.name != "self"):
        kind = {p.KEYWORD_ONLY: "by name", p.VAR_KEYWORD: "**", p.VAR_POSITIONAL: "*"}.get(
            p.kind, f"at {place}"
        )
        yield f"{name}({p.name}{'' if p.default is p.empty else f'={p.default!r}'}) {kind}"


def members(name, item):
    fields = [field.name for field in dataclasses.fields(item)] if dataclasses.is_dataclass(item) else []
    for member in sorted({*dir(item), *fields} - {"count", "index"}):
        if not member.startswith("_"):
            value = inspect.getattr_static(item, member, None)
            yield from (
                parameters(f"{name}.{member}", value) if inspect.isfunction(value) else [f"{name}.{member}"]
            )


def returned():
    """Users meet these classes as results only."""
    fit, data = KINDS["sparse"](), sl.simulate(WELL, 0, 5, 0.1, 2, seed=0)
    return {
        "Fit": fit,
        "ParameterEstimate": KINDS["parameters"]()["k"],
        "FunctionEstimate": fit["f_x"],
        "CovarianceEstimate": fit["Sigma"],
        "Histogram": fit["f_x"].density,
        "Diagnostics": fit.diagnostics,
        "Evaluation": sl.evaluate(WELL, [0.0]),
        "PerPathEstimate": sl.fit(OU, data, per_path=["s"])["s"],
        "Bootstrap": sl.bootstrap(sl.fit(OU, data), data, 2),
        "Forecast": sl.forecast(WELL, data, 1),
        "Passage": sl.passage_time(WELL, 0, WELL.state[0] > 1),
        "Profile": sl.profile(sl.fit(OU, data), data, "s"),
        "Stationary": sl.stationary(WELL),
        "Loss": sl.loss(OU),
        "Smoothed": sl.smooth(WELL, data),
        "Galerkin": sl.galerkin(heat(1, 2)),
        "Frames": sl.Frames({"u": [[1, 2], [3, 4]]}, {"x": [0, 1]}, dt=1),
        "Resimulation": sl.metrics.resimulation(WELL, data),
    }


def surface():
    for name in dir(sl):
        item = getattr(sl, name)
        if inspect.ismodule(item):
            for own in item.__all__:
                yield from parameters(f"{name}.{own}", getattr(item, own))
        elif isinstance(item, sp.Symbol) or name in FOR_ANNOTATIONS:
            yield name
        elif isinstance(item, type) and issubclass(item, Exception):
            yield from (f"{name} is {base.__name__}" for base in item.__bases__)
        else:
            # sympy gives its functions a signature of its own.
            yield from parameters(name, _declare if item is sl.Field else item)
    for name in ("SDE", "ParticleSystem", "SPDE", "Trajectories"):
        yield from members(name, getattr(sl, name))
    for name, item in returned().items():
        assert type(item) is getattr(sl, name)
        yield from members(name, item)
    (commands,) = (a for a in build_parser()._actions if isinstance(a, argparse._SubParsersAction))
    for command, parser in commands.choices.items():
        yield from (f"sdelang {command} {flag}" for a in parser._actions for flag in a.option_strings)


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_the_public_surface_is_the_pinned_one():
    assert set(surface()) == set(PINNED)


def test_the_reference_lists_all_of_it():
    words = set(re.findall(r"\w+", (ROOT / "docs" / "api.md").read_text(encoding="utf-8")))
    named = {
        w
        for line in PINNED
        if not line.startswith("sdelang ")
        for w in re.findall(r"\w+", re.split("[ =]", line)[0])
    }
    assert named - words == set()
