"""Each model of the gallery is simulated by the command, and its candidate is fitted to that."""

import runpy

import numpy as np
import pytest
import sympy as sp
from systems import ROOT

import sdelang as sl
from sdelang.cli.main import main

pytestmark = pytest.mark.slow

FILES = sorted((ROOT / "models").glob("*.py"))
USUAL = "--t-end 10 --dt 0.002 --paths 40"
RUNS = {
    "ckls": "--t-end 60 --dt 0.02 --paths 200",
    "heston": "--t-end 1 --dt 0.002 --paths 1000",
    "particles_1": "--t-end 1 --dt 0.005 --paths 10",
    "particles_2": "--t-end 1 --dt 0.005 --paths 10",
    "noisy_oscillator": "--t-end 100 --dt 0.002 --save-every 50 --paths 20",
    "coloured_well": "--t-end 100 --dt 0.002 --save-every 25 --paths 40",
    "epidemic": "--t-end 100 --dt 0.02 --save-every 50 --paths 5",
    "building": "--t-end 200 --dt 0.005 --save-every 50 --paths 2",
    "drug": "--t-end 24 --dt 0.005 --save-every 200 --paths 30",
    "outbreak": "--t-end 40 --dt 0.02 --save-every 50 --paths 2",
    "heston_prices": "--t-end 4 --dt 0.0004 --save-every 10",
    "two_state": "--t-end 1 --dt 0.001 --save-every 10 --paths 50",
    "merton": "--t-end 20 --dt 0.004 --paths 40",
    "decision": "--t-end 4 --dt 0.005 --paths 1500",
    "kuramoto": "--t-end 5 --dt 0.01 --paths 20",
    "heat_1": "--t-end 10 --dt 0.001 --method euler",
    "heat_2": "--t-end 10 --dt 0.001 --method euler",
    "allen_cahn": "--t-end 100 --dt 0.002",
}
# These are fitted by the local weak form.
FIELDS = {
    "fitzhugh_nagumo": "--t-end 20 --dt 0.025 --save-every 4",
    "gray_scott": "--t-end 500 --dt 0.5 --save-every 4",
    "cahn_hilliard_cook": "--t-end 60 --dt 0.005 --save-every 20",
    "fisher_kpp": "--t-end 70 --dt 0.02 --save-every 4",
    "damped_wave": "--t-end 100 --dt 0.01 --save-every 10",
}
RUNS |= FIELDS


@pytest.mark.parametrize("file", FILES, ids=lambda file: file.stem)
def test_the_candidate_finds_the_model(file, tmp_path):
    data, fit = str(tmp_path / "data.parquet"), str(tmp_path / "fit.json")
    assert (
        main(["simulate", str(file), *RUNS.get(file.stem, USUAL).split(), "--seed", "0", "--save", data]) == 0
    )
    assert main(["fit", data, "--model", str(file), "--save", fit]) == 0
    truth, data, result = runpy.run_path(file)["model"], sl.read(data), sl.load(fit)
    if file.stem in ("drug", "outbreak", "heston_prices", "two_state", *FIELDS):
        values = list(map({str(p): value for p, value in truth._numbers.items()}.get, result))
        assert np.all(abs(result.table().value - np.array(values, float)) < 3.5 * result.table().stderr)
        return
    assert sl.metrics.drift_error(truth, result, data) < 0.15
    assert sl.metrics.covariance_error(truth, result, data) < 0.06


def test_set_replaces_a_value(capsys):
    file = ROOT / "models" / "ornstein_uhlenbeck.py"
    main(
        ["simulate", str(file), "--set", "s=0", "m=3", "--t-end", "1", "--dt", "1e-4", "--save-every", "last"]
    )
    assert float(capsys.readouterr().out.split(",")[-1]) == pytest.approx(3 * (1 - np.exp(-2)), rel=1e-4)


def test_each_reaction_adds_its_rate_to_the_variance():
    names = runpy.run_path(ROOT / "models" / "chemical_langevin.py")
    assert names["candidate"].covariance == sp.diag(sum(names["rates"][:2]), sum(names["rates"][2:]))
