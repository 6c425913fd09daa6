"""The code in the README and the manual runs, and the README shows what it prints."""

import importlib.util
import re
import runpy

import pytest
from systems import ROOT

import sdelang as sl

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.filterwarnings("ignore:A rival formula")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_examples_run(page, capsys):
    namespace = {}
    for code in blocks(page, "python"):
        if re.search("torch|Neural", code) and not importlib.util.find_spec("torch"):
            pytest.skip("torch is not installed")
        exec(code, namespace)
    printed = capsys.readouterr().out
    assert printed
    assert "nan" not in printed
    assert all(shown in printed for shown in blocks(page, "output"))


def test_the_first_command_prints_what_the_readme_shows(capsys):
    runpy.run_path(str(ROOT / "tutorials" / "treasury.py"))
    assert blocks(PAGES[0], "text")[0] in capsys.readouterr().out


def test_every_public_name_exists():
    assert all(hasattr(sl, name) for name in sl.__all__)
