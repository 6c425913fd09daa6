import hashlib
import importlib.util
import json
import multiprocessing
import os
import pickle

import numpy as np
import pytest
import sympy as sp
from hypothesis import given, strategies as st
from kinds import KINDS, SINCE_VERSION_2, SINCE_VERSION_3, behaviour
from systems import HESTON, OU, ROOT, dW, expressions, run_python, x, y

import sdelang as sl
from sdelang import dt
from sdelang.report.saving import migrations

pytestmark = pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
SAVED = ROOT / "tests" / "report" / "saved"


@pytest.mark.slow
def test_a_new_process_gets_exactly_the_same(tmp_path):
    expected = {}
    for kind, make in (KINDS | SINCE_VERSION_2 | SINCE_VERSION_3).items():
        if "network" not in kind or importlib.util.find_spec("torch"):
            sl.save(item := make(), tmp_path / f"{kind}.json")
            expected[kind] = behaviour(item)
            assert behaviour(pickle.loads(pickle.dumps(item))) == expected[kind]
    found = run_python(
        "import json, pathlib, sdelang as sl; from kinds import behaviour\n"
        f"files = pathlib.Path({str(tmp_path)!r}).glob('*.json')\n"
        "print(json.dumps({file.stem: behaviour(sl.load(file)) for file in files}))"
    )
    assert json.loads(found) == expected


@pytest.mark.parametrize(
    ("version", "kind"),
    [(file.parent.name, file.stem) for file in sorted(SAVED.glob("*/*.json")) if file.stem != "expected"],
)
def test_files_of_every_version_open_whole(version, kind):
    """These files are never written again: every release must read them."""
    expected = json.loads((SAVED / version / "expected.json").read_text(encoding="utf-8"))[kind]
    found = behaviour(item := sl.load(SAVED / version / f"{kind}.json"))
    # Version 1 printed all its notes.
    notes = expected.pop("notes", expected["printed"][0])
    assert found.keys() == expected.keys()
    (text, latex), (old_text, old_latex) = found.pop("printed"), expected.pop("printed")
    # The equations and the estimates. How the remarks below them are laid out may change.
    assert latex == old_latex
    assert text.split("\n\n")[:-1] == old_text.split("\n\n")[:-1] if "checks:" in text else text == old_text
    assert all(note in notes for note in getattr(item, "notes", ()))
    for name, numbers in expected.items():
        np.testing.assert_allclose(found[name], numbers, rtol=1e-8, atol=1e-12, err_msg=name)


@given(drift=expressions([x, y]), name=st.text(min_size=1, max_size=8))
def test_any_model_comes_back_equal(tmp_path, drift, name):
    model = sl.SDE({x: drift * dt + sp.Symbol("p" + name, positive=True) * dW, y: x * dt})
    sl.save(model, tmp_path / "model.json")
    loaded = sl.load(tmp_path / "model.json")
    assert (loaded, str(loaded), loaded.drift) == (model, str(model), model.drift)


@pytest.mark.slow
def test_a_fit_crosses_to_another_process():
    result = KINDS["parameters"]()
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        assert pool.apply(str, [result]) == str(result)


def resealed(document):
    records = json.dumps(document["records"], separators=(",", ":"), sort_keys=True)
    return json.dumps(document | {"checksum": hashlib.sha256(records.encode()).hexdigest()})


def with_records(text, *records):
    document = json.loads(text)
    return resealed(document | {"records": [*records, *document["records"]]})


X = {"type": "Symbol", "name": "x", "assumptions": {"pairs": []}}


def chain(length, name, copies):
    return [
        X,
        *({"type": "Operation", "name": name, "arguments": [{"record": n}] * copies} for n in range(length)),
    ]


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda text: "", "is empty"),
        (lambda text: text[:300], r"line \d+.*cut short"),
        (lambda text: "[" * 10**5, "nests too deeply"),
        (lambda text: '{"a": 1}', '"format"'),
        (lambda text: text.replace('"version": 3', '"version": 4'), '"version".*Upgrade'),
        (lambda text: text.replace('"name": "k"', '"name": "q"'), '"checksum"'),
        (lambda text: with_records(text, {"type": "Operation", "name": "eval"}), "record 0.*'eval'"),
        (
            lambda text: with_records(text, {"type": "Operation", "name": "sin", "arguments": ["print(1)"]}),
            "must be expressions",
        ),
        (lambda text: with_records(text, *chain(200, "sin", 1)), "record 100.*limits"),
        (lambda text: with_records(text, *chain(60, "Add", 2)), "limits"),
        (lambda text: with_records(text, {"type": "Polynomial", "degree": 10**9}), "field 'degree'"),
    ],
)
def test_bad_files_are_named(tmp_path, damage, message):
    sl.save(OU, file := tmp_path / "model.json")
    file.write_text(damage(file.read_text()))
    with pytest.raises(sl.DataError, match=rf"model\.json.*{message}"):
        sl.load(file)


@given(data=st.data(), value=st.sampled_from([None, -1, "x", [], {"record": 0}, 1e300, [[1]]]))
def test_a_wrong_field_loads_or_is_a_data_error(tmp_path, data, value):
    document = json.loads((SAVED / "1" / "spaces.json").read_text())
    record = data.draw(st.sampled_from(document["records"]))
    record[data.draw(st.sampled_from(sorted(record)))] = value
    (file := tmp_path / "fit.json").write_text(resealed(document))
    try:
        assert "dx" in str(sl.load(file))
    except sl.DataError as error:
        assert "fit.json, record" in str(error)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    sl.save(OU, file := tmp_path / "model.json")
    with pytest.raises(sl.ModelError, match="cannot be saved"):
        sl.save(sl.SDE({x: sp.Dummy() * dt + dW}), file)

    def full(descriptor):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(sl.SdelangError, match=r"No space.*unchanged"):
        sl.save(HESTON, file)
    assert (sl.load(file), os.listdir(tmp_path)) == (OU, ["model.json"])


def test_older_records_are_migrated_step_by_step(tmp_path, monkeypatch):
    def renaming(old, new):
        return lambda record: record | {"name": new} if record.get("name") == old else record

    sl.save(OU, tmp_path / "old.json")
    steps = [*migrations.MIGRATIONS, renaming("k", "rate"), renaming("rate", "stiffness")]
    monkeypatch.setattr(migrations, "MIGRATIONS", steps)
    sl.save(OU, tmp_path / "new.json")
    assert [p.name for p in sl.load(tmp_path / "old.json").parameters] == ["s", "stiffness"]
    assert sl.load(tmp_path / "new.json") == OU
