"""The search of an Elementary space, on data from plain NumPy loops."""

import numpy as np
import pytest
import sympy as sp

import sdelang as sl
from sdelang import dt
from sdelang.cli.main import main

pytestmark = pytest.mark.filterwarnings("ignore:The data cannot choose")
x, y, v, a, g, s = sp.symbols("x y v a g s")
dW, ANY = sl.wiener("W"), sl.Elementary()
f = sl.Unknown("f", ANY)


def paths(drift, noise, start, count, step=0.02, seed=0, substeps=5):
    random, z, h = np.random.default_rng(seed), np.array(start, dtype=float), step / substeps
    saved = [z]
    for n in range(1, count * substeps + 1):
        ahead = z + drift(z) * h + noise(z) * h**0.5 * random.normal(size=z.shape)
        z = ahead + (drift(ahead) - drift(z)) * h / 2
        saved += [z] * (n % substeps == 0)
    return np.stack(saved, axis=1)


def terms_of(result, name="f"):
    table = result.table()
    return set(table.term[table.name == name])


@pytest.fixture(scope="module")
def washboard():
    return paths(lambda z: 0.6 - np.sin(z), lambda z: 0.7, np.zeros((20, 1)), 3000)


@pytest.fixture(scope="module")
def found(washboard):
    return sl.learn(sl.Trajectories(washboard, dt=0.02), ANY)


@pytest.fixture(scope="module")
def pendulum():
    def drift(z):
        return np.column_stack([z[:, 1], -2 * np.sin(z[:, 0]) - 0.3 * z[:, 1]])

    return paths(drift, lambda z: np.array([0, 1.0]), np.zeros((10, 2)), 1500, 0.05)


def test_a_wave_of_many_periods_is_found_and_its_frequency_printed_as_one(found):
    assert terms_of(found) == {"1", "sin(x)"}
    assert abs(found["f[sin(x)]"].value + 1) < 3 * found["f[sin(x)]"].stderr
    assert "was set to 1" in str(found)
    assert found.alternatives.verdict.tolist().count("chosen") == 1


def test_the_choice_does_not_depend_on_units(washboard, found):
    result = sl.learn(sl.Trajectories(washboard * 1e-9, dt=2e-5), ANY)
    assert terms_of(result) == {"1", "sin(omega*x)"}
    assert result["omega"].value == pytest.approx(1e9, rel=0.01)
    assert result["f"](1e-9) == pytest.approx(found["f"](1.0) * 1e-6, rel=0.05)


def test_the_function_is_the_models_and_its_band_counts_the_constants(washboard):
    result = sl.learn(sl.Trajectories(washboard * 3.3, dt=0.02), ANY)
    assert result["f"](50.0) == pytest.approx(sl.evaluate(result.model, [50.0]).drift.item())
    c, d, omega = sp.symbols(["f[1]", "f[sin(omega*x)]", "omega"])
    assert result["f"].stderr(50.0) == pytest.approx(result.derived(c + d * sp.sin(50 * omega)).stderr)
    assert result.cov_params().shape == (4, 4)


def test_the_result_saves_simulates_and_exports(found, tmp_path):
    sl.save(found, tmp_path / "fit.json")
    loaded = sl.load(tmp_path / "fit.json")
    assert str(loaded) == str(found) and loaded["f"](x) == found["f"](x)
    assert np.isfinite(sl.simulate(loaded.model, 0, 1, 0.01, seed=0).values).all()
    assert "sin" in sl.export(loaded.model)
    sl.save(
        model := sl.SDE({x: sl.Unknown("f", sl.Elementary("exp", [sp.erf(a * x)]))(x) * dt}),
        tmp_path / "m.json",
    )
    assert sl.load(tmp_path / "m.json") == model


@pytest.mark.parametrize("option", ["coarse", "noisy", "robust"])
def test_it_goes_with_each_correction(washboard, option):
    random = np.random.default_rng(1)
    values, step = {
        "coarse": (washboard[:, ::15], 0.3),
        "noisy": (washboard + 0.15 * random.normal(size=washboard.shape), 0.02),
        "robust": (washboard + 5 * (random.random(washboard.shape) < 0.005), 0.02),
    }[option]
    result = sl.learn(sl.Trajectories(values, dt=step), ANY, **{option: True})
    assert result["f"]([0.0, 1.5]) == pytest.approx([0.6, 0.6 - np.sin(1.5)], abs=0.12)
    assert len(terms_of(result)) == 2


def test_an_unknown_beside_a_parameter(pendulum):
    result = sl.fit(sl.SDE({x: v * dt, v: (f(x) - g * v) * dt + s * dW}), sl.Trajectories(pendulum, dt=0.05))
    assert terms_of(result) == {"sin(x)"}
    assert result[g].value == pytest.approx(0.3, abs=0.1)


def test_hidden_velocities(pendulum):
    result = sl.learn(sl.Trajectories(pendulum[..., :1], dt=0.05), ANY, inertia=True)
    assert terms_of(result) == {"v", "sin(x)"}


def test_a_power_in_the_noise():
    values = paths(lambda z: 1 - z, lambda z: 0.5 * abs(z) ** 0.7, np.ones((20, 1)), 3000, 0.01, substeps=2)
    result = sl.fit(sl.SDE({x: a * (1 - x) * dt + f(x) * dW}), sl.Trajectories(values, dt=0.01))
    assert terms_of(result) == {"x**g"}
    assert result["g"].value == pytest.approx(0.7, abs=0.03)


def test_a_pair_kernel():
    def drift(z):
        return 1.5 * np.sin(z[:, None] - z[:, :, None]).mean(axis=2)

    values = paths(
        drift, lambda z: 0.5, np.random.default_rng(0).uniform(0, 6, (30, 10)), 300, 0.01, substeps=1
    )
    model = sl.ParticleSystem({x: sl.pair_mean(f(sl.other(x) - x)) * dt + s * dW})
    result = sl.fit(model, sl.Trajectories(values[..., None], dt=0.01))
    assert result["f"](x).as_coeff_Mul() == (pytest.approx(1.5, abs=0.15), sp.sin(x))


def test_a_users_own_pattern():
    values = paths(lambda z: -np.arctan(3 * z), lambda z: 1, np.zeros((50, 1)), 2000, substeps=2)
    result = sl.learn(sl.Trajectories(values, dt=0.02), sl.Elementary([], [g * sp.atan(a * x)]))
    assert terms_of(result) == {"atan(a*x)"}
    assert abs(result["a"].value - 3) < 3 * result["a"].stderr


def test_a_pole_among_the_data_is_never_offered():
    values = paths(lambda z: -z / (0.01 + z**2), lambda z: 2, np.ones((20, 1)), 500, 0.002)
    assert sl.learn(sl.Trajectories(values, dt=0.002), sl.Elementary("power"))["f"](x).is_polynomial(x)


@pytest.mark.parametrize("seed", range(5))
def test_noise_yields_nothing(seed):
    walk = np.random.default_rng(seed).normal(size=(200 * 10 ** (seed % 3), 2)).cumsum(axis=0)
    assert sl.learn(sl.Trajectories(walk, dt=1), ANY, ANY).model.drift.is_zero_matrix


def test_no_term_imitates_the_bias_of_a_step():
    def drift(z):
        return np.column_stack([z[:, 0] * (1.8 - 1.4 * z[:, 1]), z[:, 1] * (1.6 * z[:, 0] - 3)])

    values = paths(drift, lambda z: 0.002, np.random.default_rng(0).uniform(0.5, 4, (10, 2)), 500, 0.01)
    with pytest.warns(sl.SdelangWarning):
        result = sl.learn(sl.Trajectories(values, dt=0.01), ANY)
    assert (terms_of(result, "f_x"), terms_of(result, "f_y")) == ({"x", "x*y"}, {"y", "x*y"})


def test_the_command(washboard, tmp_path, capsys):
    sl.Trajectories(washboard, dt=0.02).to_csv(tmp_path / "w.csv")
    assert main(["fit", str(tmp_path / "w.csv"), "--drift", "Elementary(['sin'], degree=1)"]) == 0
    assert "*sin(x)" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: sl.Elementary(patterns=[sp.sin(a)]), "has no variable"),
        (lambda: sl.Elementary(patterns=[sp.Function("h")(x)]), "unknown function h"),
        (lambda: sl.Elementary(["bessel"]), "Choose among sin"),
        (lambda: ANY + sl.Fourier(1), "Or add unknowns"),
        (lambda: sl.learn(sl.Trajectories(np.zeros((50, 12)), dt=1), ANY), "Name fewer functions"),
    ],
)
def test_refusals(make, words):
    with pytest.raises(sl.ModelError, match=words):
        make()


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_a_band_keeps_the_cancellations_along_a_ridge():
    values = paths(
        lambda z: 1 - np.exp(4 * (z - 5)), lambda z: 0.5, np.full((10, 1), 5.0), 3000, 0.01, substeps=2
    )
    result = sl.learn(sl.Trajectories(values, dt=0.01), sl.Elementary("exp", degree=0))
    # Where the data are densest, the error is about that of a mean of all the increments.
    assert result["f"].stderr(5.0) < 3 * 0.5 / 300**0.5
