"""The code in the README, the manual and the tutorials runs, and the README shows what it prints."""

import importlib.util
import re
import runpy
import shlex
import shutil

import matplotlib.pyplot as plt
import pytest
from systems import ROOT

import sdelang as sl
from sdelang.cli.main import main

pytestmark = pytest.mark.slow

README, PAGES = ROOT / "README.md", [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


@pytest.fixture(autouse=True)
def no_windows(monkeypatch):
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", lambda: None)
    yield
    plt.close("all")


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def run_commands(page):
    for command in re.findall(r"\bsdelang (.*)", "".join(blocks(page, "sh"))):
        assert main(shlex.split(command)) == 0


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


def test_the_first_command_prints_what_the_readme_shows(tmp_path, capsys, monkeypatch):
    shutil.copytree(ROOT / "tutorials", tmp_path / "tutorials")
    monkeypatch.chdir(tmp_path)
    run_commands(README)
    printed = capsys.readouterr().out
    assert all(part in printed for part in blocks(README, "text")[0].split("…\n"))


def test_the_commands_of_the_manual(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    run_commands(ROOT / "docs" / "command.md")
    assert list(sl.load("fit.json").table().term[:7]) == ["x", "y", "x", "y", "x*z", "z", "x*y"]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for target, anchor in re.findall(r"\]\(([\w./]*)(?:#([\w-]+))?\)", prose):
        file = page.parent / target if target else page
        assert file.exists()
        assert not anchor or f"# {anchor.replace('-', ' ')}\n" in file.read_text(encoding="utf-8").lower()


CLAIMS = {
    "1_first_model": lambda n: n["wells"] == pytest.approx([-1, 0, 1], abs=0.05),
    "2_your_own_data": lambda n: n["naive"]["k"].value > 2 and abs(n["corrected"]["k"].value - 1) < 0.08,
    "3_spaces_and_networks": lambda n: min(n["fits"], key=lambda name: n["fits"][name].bic) == "sum",
    "4_particles": lambda n: max(n["errors"]) < 0.04,
    "5_fields": lambda n: (
        set(n["found"]) == {"f[u.diff(x, 2)]", "f[u*u.diff(x)]", "sigma"}
        and list(n["result"].table().value) == pytest.approx([0.5, 1, 0.4], rel=0.1)
    ),
    "7_hidden_states": lambda n: (
        list(n["result"].table().term) == ["", "x", "v", "x**3", "1"] and n["linear"].bic < n["cubic"].bic
    ),
    "8_after_the_fit": lambda n: (
        list(n["law"].fixed_points.stability) == ["stable", "unstable", "stable"]
        and abs(n["tipping"].mean - n["true_tipping"].mean) < 3 * n["tipping"].stderr
    ),
    "9_counts_and_regimes": lambda n: n["result"].bic < sl.learn(n["tracks"], structure="scalar").bic - 100,
    "6_generated_code": lambda n: (
        n["difference"] < 1e-12 and "f[x**4/(x**4 + 16)]" in n["result"].table().index
    ),
}


@pytest.mark.filterwarnings(
    "ignore:Successive residuals", "ignore:The residuals are correlated", "ignore:A rival"
)
@pytest.mark.parametrize("file", sorted((ROOT / "tutorials").glob("*.py")), ids=lambda file: file.stem)
def test_tutorials(file):
    assert CLAIMS[file.stem](runpy.run_path(str(file)))
