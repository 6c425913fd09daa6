import numpy as np
import pytest
from continuous import fine_steps, linear_paths, well_with_jumps, with_errors, with_strays
from systems import ROOT

import sdelang as sl
from sdelang.cli.main import main

pytestmark = pytest.mark.slow


def well(step=0.01, count=1000):
    return fine_steps(
        lambda x: (x - x**3,), lambda x: (0.7,), np.ones((20, 1)), step, count, 0, max(round(step / 0.005), 1)
    )


def coloured():
    def drift(x, n):
        return x - x**3 + n, -n / 0.3

    return fine_steps(drift, lambda x, n: (0, 0.7 / 0.3), np.ones((5, 2)), 0.05, 1500, 0, 10)[..., :1]


def hidden(matrix):
    return linear_paths(matrix, np.diag([0, 1]), 0.05, 2000, 5, 0)[..., :1]


@pytest.mark.filterwarnings("ignore:A rival formula")
@pytest.mark.parametrize(
    ("name", "make", "step", "term", "value"),
    [
        ("plain", well, 0.01, "f[x**3]", -1),
        ("measurement noise", lambda: with_errors(well(), 0.05, 0), 0.01, "r", 0.05),
        ("long steps", lambda: well(0.15), 0.15, "f[x**3]", -1),
        ("stray points", lambda: with_strays(well(), 0.01, 1, 0)[0], 0.01, "Sigma[1]", 0.49),
        ("jumps", lambda: well_with_jumps(0, paths=10), 0.01, "rate", 2),
        ("inertia", lambda: hidden([[0, 1], [-4, -0.5]]), 0.05, "f[v]", -0.5),
        ("memory", coloured, 0.05, "tau", 0.3),
        (
            "exposure",
            lambda: well(0.002, 5000)[:, 1:].reshape(20, -1, 10, 1).mean(axis=2),
            0.02,
            "Sigma[1]",
            0.49,
        ),
    ],
)
def test_the_class_that_made_the_data_wins(name, make, step, term, value, tmp_path):
    result = sl.learn(sl.Trajectories(make(), dt=step), auto=True)
    row = result.table().loc[term]
    assert result.alternatives.index[0] == name
    assert "plain" in result.alternatives.index
    assert row.value == pytest.approx(value, abs=3.5 * row.stderr)
    assert f"auto chose {name.replace('plain', 'the plain')}" in str(result)
    sl.save(result, tmp_path / "fit.json")
    assert str(sl.load(tmp_path / "fit.json")) == str(result)


def test_nothing_switches_without_it():
    with pytest.warns(sl.SdelangWarning, match="measurement noise"):
        result = sl.learn(sl.Trajectories(with_errors(well(), 0.05, 0), dt=0.01))
    assert (result.method, result.alternatives) == ("likelihood", None)


def test_it_is_refused_beside_a_choice():
    with pytest.raises(sl.ModelError, match="auto=True chooses noisy itself"):
        sl.learn(sl.Trajectories(well(), dt=0.01), auto=True, noisy=True)


def test_averaged_values_leave_no_correlation():
    walk = np.random.default_rng(0).normal(size=6000).cumsum()
    result = sl.learn(sl.Trajectories(walk.reshape(-1, 2).mean(axis=1), dt=1), auto=True)
    assert result.alternatives.index[0] != "plain"
    assert not {"blur", "memory"} & set(result.diagnostics.flags)


def test_the_nile_is_a_level_seen_through_noise():
    """statsmodels' local level has a measurement variance of 15,098.5 and a log-likelihood of −632.546."""
    result = sl.learn(sl.read(ROOT / "tutorials" / "data" / "nile.csv"), auto=True)
    assert result.alternatives.index[0] == "measurement noise"
    assert result["r"].value ** 2 == pytest.approx(15098.5, rel=0.02)
    assert result.loglik == pytest.approx(-632.546, abs=0.1)


def test_the_command_finds_the_noise_of_the_optical_trap(measured, capsys):
    assert (
        main(["fit", str(measured / "optical-trap" / "optical-trap.xlsx"), "--dt", "1/1500", "--auto"]) == 0
    )
    printed = capsys.readouterr().out
    assert "dx = -159.8*x*dt" in printed
    assert "auto chose measurement noise" in printed
    assert "checks: clean" in printed
