"""Other machines and settings. Windows, Slurm and a changed numba are mocked; the rest runs in new processes."""

import gzip
import os
import platform
import sys
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from systems import ROOT, WELL, run_python

import sdelang as sl
from sdelang import memory
from sdelang.codegen.processor import Registers, registers
from sdelang.codegen.runtime import loader

START = "import sdelang as sl, numpy as np; from systems import *\n"
FIT = "print(sl.fit(OU, sl.simulate(OU.subs({k: 1, s: 2}), 0, 100, 0.01, seed=0))[k].value)\n"
LINUX = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux")
X86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="needs x86-64")


@pytest.fixture(scope="module")
def expected():
    return pytest.approx(float(run_python(START + FIT)), rel=1e-9)


def test_a_small_gz_file_takes_little_memory(tmp_path, monkeypatch):
    (file := tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"t,x\n0,1\n1,2.5\n2,1.5\n"))
    sl.read(file)
    monkeypatch.delattr(os, "sysconf", raising=False)
    tracemalloc.start()
    data = sl.read(file)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert list(data.values.ravel()) == [1, 2.5, 1.5]
    assert peak < 2e7


def test_a_gz_file_that_unpacks_too_large_is_refused(tmp_path, monkeypatch):
    (file := tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"1.5\n" * 10_000_000, 1))
    monkeypatch.setattr(memory, "available_bytes", lambda: 2e8)
    with pytest.raises(sl.DataError, match=r"sl\.scan"):
        sl.read(file)


def test_the_guard_needs_neither_sysconf_nor_cgroups(tmp_path, monkeypatch):
    memory.available_bytes()
    monkeypatch.delattr(os, "sysconf", raising=False)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "absent")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    with pytest.raises(sl.SimulationError, match="GB"):
        sl.simulate(WELL, 0, 1e6, 1e-3, 10**6)


@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job_7/step_0/task_0", "slurm/job_7/memory.max"),
        ("5:memory:/slurm/job_7/step_0", "memory/slurm/job_7/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_a_nested_cgroup(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("500000000\n")
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / "cgroup").write_text(f"3:cpu:/other\n{line}\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    with pytest.raises(sl.SimulationError, match=r"0\.8 GB, and this machine has 0\.5 GB"):
        sl.simulate(WELL, 0, 100, 1e-3, 1000)


@LINUX
@pytest.mark.slow
def test_the_limit_of_ulimit():
    code = """import psutil, pytest, resource
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**9, -1))
print(pytest.raises(sl.SimulationError, sl.simulate, WELL, 0, 100, 1e-3, 2000).value)"""
    assert "takes 1.6 GB" in run_python(START + code)


def test_ragged_paths_are_not_padded_beyond_memory(monkeypatch):
    random = np.random.default_rng(0)
    data = sl.Trajectories([random.normal(size=n).cumsum() for n in (100_000, *[3] * 2000)], dt=1)
    monkeypatch.setattr(memory, "available_bytes", lambda: 1e9)
    with pytest.raises(sl.DataError, match=r"Padding 2,001 paths.*to_frame"):
        _ = data.values
    assert len(data.to_frame()) == 106_000
    assert sl.learn(data).increments == 103_999


@pytest.mark.slow
@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_printing_where_greek_cannot_be_written(tmp_path, encoding):
    code = """import pytest, sys, warnings
warnings.simplefilter("ignore")
data = sl.Trajectories(sl.simulate(WELL, 0, 100, 0.05, seed=0).values[:, ::8], dt=0.4, names="θ")
result = sl.learn(data)
error = pytest.raises(sl.ModelError, lambda: result["Σ"]).value
with open(FILE, "w", encoding=sys.stdout.encoding) as file:
    print(data, result, result.diagnostics, result.diagnostics.summary, sl.loss(OU), error, file=file)"""
    run_python(START + code.replace("FILE", repr(str(tmp_path / "out"))), PYTHONIOENCODING=encoding)
    printed = (tmp_path / "out").read_text(encoding)
    assert "dtheta = " in printed
    assert "x**2*Deltat/s**2" in printed


@pytest.mark.parametrize("backend", ["numba", "numpy", "torch"])
def test_exports_are_ascii(backend):
    theta = sl.SDE({(x := sp.Symbol("θ’")): -x * sl.dt + sl.wiener("Ω")})
    for source in (sl.export(theta, backend), sl.export(theta, backend, kernel="fit")):
        assert source.isascii()
        assert "dtheta" in source
        compile(source, "exported", "exec")


@pytest.mark.slow
def test_the_command_redirected_in_cp1252(tmp_path):
    (tmp_path / "model.py").write_text(START + "model = sl.SDE({sp.Symbol('θ'): dW})", encoding="utf-8")
    code = """import sys; from sdelang.cli.main import main
for name, arguments in (("m.py", ["export"]), ("d.csv", ["simulate", "--t-end", "1", "--dt", "0.1"])):
    with open(f"{folder}/{name}", "w", encoding="cp1252") as sys.stdout:
        assert main([*arguments, f"{folder}/model.py"]) == 0
sys.stdout = sys.__stdout__"""
    run_python(f"folder = {str(tmp_path)!r}\n{code}")
    compile((tmp_path / "m.py").read_bytes(), "m.py", "exec")
    assert sl.read(tmp_path / "d.csv").names == ("θ",)


@X86
@pytest.mark.slow
def test_without_fma_the_mathematics_is_as_accurate_and_calls_no_fma(tmp_path, expected):
    tests = [str(ROOT / "tests" / "codegen" / name) for name in ("test_vector_math.py", "test_formulas.py")]
    code = f"import pytest; assert not pytest.main({tests} + ['-q', '-k', 'vector_math or (mod_is and not export)'])\n"
    printed = run_python(code + START + FIT, NUMBA_CPU_NAME="generic", SDELANG_CACHE_DIR=str(tmp_path))
    assert float(printed.split()[-1]) == expected
    assert not any(b"\0fma\0" in file.read_bytes() for file in tmp_path.iterdir())


@X86
@pytest.mark.parametrize(
    ("features", "wanted"),
    [
        ("+avx,-avx512f", Registers(4, 12)),
        ("-avx,-avx512f", Registers(2, 12)),
        ("+avx512f", Registers(8, 28)),
    ],
)
def test_loops_are_cut_for_the_vectors_that_numba_is_told_of(features, wanted, monkeypatch):
    monkeypatch.setenv("NUMBA_CPU_FEATURES", features)
    assert registers.__wrapped__() == wanted


@pytest.mark.slow
def test_with_numbas_compiler_disabled(tmp_path, expected):
    code = (
        "import numba\n" + START + FIT + "sl.simulate(swarm(r - 1, box=4, cutoff=1), cloud(9, 2), 1, 0.1)\n"
    )
    code += "assert numba.config.DISABLE_JIT and not hasattr(numba.njit(lambda: 1), 'py_func')"
    assert float(run_python(code, NUMBA_DISABLE_JIT="1", SDELANG_CACHE_DIR=str(tmp_path))) == expected


@pytest.mark.slow
def test_numbas_settings_are_in_the_cache_key():
    code = "from sdelang.codegen.runtime import cache; print(cache.key_of(''))"
    plain = run_python(code)
    assert plain == run_python(code, NUMBA_NUM_THREADS="1") != run_python(code, NUMBA_ENABLE_AVX="0")


@pytest.mark.slow
def test_a_thread_that_outlives_the_script(tmp_path, expected):
    code = f"""import threading, sdelang
def work():
    threading.main_thread().join()
    exec({START + "sl.learn(sl.read(sl.simulate(WELL, 0, 10, 1e-3, 200).to_frame()))" + chr(10) + FIT!r}, {{}})
threading.Thread(target=work).start()"""
    assert float(run_python(code, SDELANG_CACHE_DIR=str(tmp_path), NUMBA_NUM_THREADS="2")) == expected


def test_concurrent_fits_give_blas_its_threads_back():
    import threadpoolctl

    from sdelang.codegen.runtime.blas import quiet_blas

    def threads():
        return {own["num_threads"] for own in threadpoolctl.threadpool_info() if own["user_api"] == "blas"}

    sl.learn(sl.simulate(WELL, 0, 100, 0.01, seed=0))
    with threadpoolctl.threadpool_limits(2, "blas"):
        # The first to begin is also the first to end, as can happen with two threads.
        first, second = quiet_blas(100), quiet_blas(100)
        first.__enter__()
        second.__enter__()
        first.__exit__()
        assert threads() == {1}
        second.__exit__()
        assert threads() == {2}


@LINUX
@pytest.mark.slow
def test_a_fork_during_a_compile(tmp_path, expected):
    code = f"""import os, signal, threading, sys, time
sl.simulate, sl.fit
threading.Thread(target=sl.simulate, args=(WELL, 0, 1, 0.1)).start()
while "numba" not in sys.modules:
    time.sleep(0.001)
if not os.fork():
    signal.alarm(100)
    {FIT}    sys.stdout.flush()
    os._exit(0)
assert os.wait()[1] == 0"""
    assert float(run_python(START + code, SDELANG_CACHE_DIR=str(tmp_path))) == expected


@pytest.mark.parametrize("fault", ["wrong answer", "missing internals"])
def test_a_numba_that_has_changed_is_refused(tmp_path, monkeypatch, fault):
    from sdelang.codegen.simd import compiler, functions

    monkeypatch.setenv("SDELANG_CACHE_DIR", str(tmp_path))
    if fault == "wrong answer":
        monkeypatch.setitem(functions.NAMESPACE, "exp", functions.NAMESPACE["sin"])
    else:
        monkeypatch.setattr(compiler, "numba", object())
    loader._check_compiler.cache_clear()
    with pytest.raises(sl.SdelangError, match=r"cannot compile with numba 0\.\d+.*pip install"):
        loader.load("def kernel(unused: Integer):\n    pass\n")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("open_", [sl.read, sl.scan])
def test_parquet_with_binary_columns(tmp_path, open_):
    values = np.random.default_rng(0).normal(size=400).cumsum()
    columns = {"track": [b"\xff\x01"] * 200 + [b"\xff\x02"] * 200, "t": [*range(200)] * 2, "x": values}
    pd.DataFrame(columns | {"image": [b"\x89PNG\xff", None] * 200}).to_parquet(tmp_path / "a.parquet")
    data = open_(tmp_path / "a.parquet")
    assert (data.names, sl.learn(data).increments) == (("x",), 398)
    with pytest.raises(sl.DataError, match="'image' is not a number"):
        sl.read(tmp_path / "a.parquet", state="image")


def test_too_many_steps_are_refused_as_such():
    with pytest.raises(sl.SimulationError, match=r"1e\+20 steps: too many"):
        sl.simulate(WELL, 0, 1e10, 1e-10, save_every="last")
