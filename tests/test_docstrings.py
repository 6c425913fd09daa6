"""help() on any public name explains each argument, and shows an example that works."""

import doctest
import importlib.util
import inspect
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import sympy as sp

import sdelang as sl


def public():
    for name in dir(sl):
        item = getattr(sl, name)
        if inspect.ismodule(item):
            yield from ((f"{name}.{own}", getattr(item, own)) for own in item.__all__)
        elif not isinstance(item, sp.Symbol):
            yield name, item
    for name in (
        "Model",
        "Trajectories",
        "Fit",
        "FunctionEstimate",
        "CovarianceEstimate",
        "Stationary",
        "Forecast",
        "Bootstrap",
        "Profile",
    ):
        for member, item in vars(getattr(sl, name)).items():
            if inspect.isfunction(item) and not member.startswith("_"):
                yield f"{name}.{member}", item


PUBLIC = dict(public())


@pytest.mark.parametrize("name", PUBLIC)
def test_every_argument_is_explained(name):
    text = inspect.getdoc(PUBLIC[name])
    section = re.search(r"Parameters\n-+\n(.*?)\n\n", text, re.DOTALL)
    if not section and inspect.isclass(PUBLIC[name]):
        assert "Examples" in text
        return
    heads = re.findall(r"^\S[^:\n]*", section[1], re.MULTILINE) if section else []
    wanted = (
        ["name", "domain", "boundary", "edges"]
        if name == "Field"
        else inspect.signature(PUBLIC[name]).parameters
    )
    assert re.findall(r"\w+", " ".join(heads)) == [own for own in wanted if own != "self"]


@pytest.mark.parametrize("name", PUBLIC)
def test_every_example_runs(name, tmp_path, monkeypatch):
    text = inspect.getdoc(PUBLIC[name])
    if re.search(r">>>.*(torch|learn.*Neural)", text) and not importlib.util.find_spec("torch"):
        pytest.skip("torch is not installed")
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    example = doctest.DocTestParser().get_doctest(text, {"np": np, "sp": sp, "sl": sl}, name, None, 0)
    failed, attempted = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    plt.close("all")
    assert attempted
    assert not failed
