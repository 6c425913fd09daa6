"""No output replaces an input, and no failure loses a finished fit or ends in a traceback."""

import os

import numpy as np
import pytest
from systems import OU, k, ornstein_uhlenbeck, s

import sdelang as sl
from sdelang.cli.main import main


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    sl.Trajectories(ornstein_uhlenbeck(1, 1, 0.02, 2000, 1, 0), dt=0.02, names="x").to_csv("run1.csv")
    sl.save(OU.subs({k: 1, s: 1}), "model.json")
    os.symlink("run1.csv", "soft.csv")
    os.link("run1.csv", "hard.csv")
    return tmp_path


@pytest.mark.parametrize(
    "line",
    [
        "forecast model.json run*.csv --horizon 1 --save run1.csv",
        "forecast model.json ~/run1.csv --horizon 1 --save soft.csv",
        "forecast model.json run1.csv --horizon 1 --save model.json",
        "fit run1.csv --save hard.csv",
        "fit run1.csv --save same.png --plot ./same.png",
        "simulate model.json --t-end 1 --dt 0.1 --inputs run1.csv --save ~/run1.csv",
        "export model.json --save ../{}/model.json",
    ],
)
def test_no_output_replaces_an_input_or_another_output(folder, capsys, line):
    before = {file: file.read_bytes() for file in folder.iterdir()}
    assert main(line.format(folder.name).split()) == 1
    assert "would be overwritten" in capsys.readouterr().err
    assert {file: file.read_bytes() for file in folder.iterdir()} == before


def test_a_target_that_cannot_be_written_is_found_before_the_fit(folder, capsys):
    (folder / "fit.json").mkdir()
    assert main(["fit", "run1.csv", "--save", "fit.json"]) == 1
    printed, errors = capsys.readouterr()
    assert not printed and "not a regular file" in errors


def test_a_fit_is_printed_though_its_file_fails(folder, capsys, monkeypatch):
    def full(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    assert main(["fit", "run1.csv", "--save", "fit.json"]) == 1
    printed, errors = capsys.readouterr()
    assert "checks:" in printed and "No space left" in errors


def test_an_unforeseen_failure_is_one_message(folder, capsys, monkeypatch):
    monkeypatch.setattr(sl, "learn", lambda *_, **__: np.linalg.inv(np.zeros((2, 2))))
    assert main(["fit", "run1.csv"]) == 1
    assert capsys.readouterr().err.startswith("sdelang: error: an unexpected LinAlgError")
