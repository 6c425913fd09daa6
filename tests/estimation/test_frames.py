"""Local fits of frames that independent finite differences or closed forms made."""

import functools
import pickle

import numpy as np
import pytest
import sympy as sp
from scipy.ndimage import gaussian_filter1d

import sdelang as sl
from benchmarks.finite_differences import SYSTEMS, D, a, b, c, dW, laplacian, observed, s, x, y
from sdelang import dt, t
from sdelang.cli.main import main
from sdelang.derive.fields.local import by_parts

pytestmark = pytest.mark.slow
u, v = (sl.Field(name, {x: (0, 64)}) for name in "uv")
HEAT = sl.SPDE({u: (D * u.diff(x, 2) - a * u) * dt + s * dW})


@functools.cache
def system(name):
    return observed(SYSTEMS[name], seed=1)


def stepped(rate, frames=1500, every=10, step=0.005, cells=256, noise=lambda white, u: 0.5 * white):
    """Return (frames, cells) on a ring with cells of 0.25."""
    random, field, kept = np.random.default_rng(0), np.zeros(cells), []
    for _ in range(frames + 100):
        kept.append(field)
        for _ in range(every):
            field = field + step * (
                rate(field) + noise(random.normal(size=cells) / np.sqrt(0.25 * step), field)
            )
    return np.array(kept[100:])


GRID = 0.25 * np.arange(256)


@functools.cache
def heat():
    return stepped(lambda u: laplacian(u, 0.25) - 0.5 * u)


def assert_near(result, truth, share=0.1):
    for key, value in truth.items():
        assert result[key].value == pytest.approx(value, rel=share, abs=0), key
        assert abs(result[key].value - value) < 4 * result[key].stderr, key


def test_derivatives_move_onto_the_bump():
    assert by_parts(sl.laplacian(0.1 * u**3 - u), (x,)).keys() == {(2,)}
    assert by_parts(u * u.diff(x) + (u * v).diff(x, 2), (x,)) == {(1,): u**2 / 2, (2,): u * v}
    assert by_parts(v * u.diff(x) + u.diff(x) ** 2, (x,)) == {(0,): v * u.diff(x) + u.diff(x) ** 2}


@pytest.mark.parametrize("name", [name for name, own in SYSTEMS.items() if len(own.shape) == 1])
def test_standard_models_through_a_noisy_window(name):
    result = sl.fit(*system(name))
    for key, value in SYSTEMS[name].truth.items():
        assert abs(result[key].value - value) < min(3.5 * result[key].stderr, 0.2 * value), key
    assert result.diagnostics.clean


def test_coupled_fields_in_a_plane_with_land_are_learned():
    _, frames = observed(SYSTEMS["FitzHugh–Nagumo"]._replace(shape=(64, 64), frames=400), seed=1)
    for values in frames.values.values():
        values[..., 5:12, 30:] = np.nan
    result = sl.learn(frames)
    assert set(result) == {
        "f_u[u]",
        "f_u[v]",
        "f_u[u**3]",
        "f_u[laplacian(u)]",
        "f_v[u]",
        "f_v[v]",
        "sigma_u",
    }
    assert_near(result, {"f_u[laplacian(u)]": 1, "f_u[u**3]": -1, "f_v[u]": 0.2, "sigma_u": 0.3})


@pytest.mark.parametrize(
    ("name", "terms", "noise"),
    [
        ("Burgers", {"u.diff(x, 2)", "u*u.diff(x)"}, "*dW"),
        ("Dean–Kawasaki", {"u.diff(x, 2)"}, "conserved("),
        ("Fisher–KPP", {"u", "u**2", "u.diff(x, 2)"}, "sqrt(u)*dW"),
        ("KPZ", {"u.diff(x, 2)", "u.diff(x)**2"}, "*dW"),
    ],
)
def test_the_equation_and_its_noise_are_found(name, terms, noise):
    result = sl.learn(system(name)[1])
    assert set(result) == {f"f[{term}]" for term in terms} | {"sigma"}
    assert noise in str(result.model)


@pytest.mark.parametrize("camera", [0, 0.05])
def test_two_solitons_give_kdv_and_no_noise(camera):
    grid, times = np.linspace(-25, 25, 400), np.linspace(-8, 8, 160)
    first, second = (k * (grid - k**2 * times[:, None]) for k in (0.7, 1.2))
    tau = np.log(1 + np.exp(first) + np.exp(second) + (0.5 / 1.9) ** 2 * np.exp(first + second))
    wave = 2 * np.diff(tau, 2)[:, :] / np.diff(grid)[0] ** 2
    wave += camera * wave.std() * np.random.default_rng(0).normal(size=wave.shape)
    result = sl.learn(sl.Frames({"u": wave}, {"x": grid[1:-1]}, times=times))
    assert result.table().value.to_dict() == pytest.approx(
        {"f[u*u.diff(x)]": -6, "f[u.diff(x, 3)]": -1}, rel=0.03
    )


def test_lost_pixels_uneven_sensors_and_uneven_frames_need_no_option():
    random = np.random.default_rng(0)
    values = heat() + 0.03 * random.normal(size=heat().shape)
    values[random.random(values.shape) < 0.03] = np.nan
    values[::50], values[:, 100:130] = np.nan, np.nan
    points, moments = random.random(256) < 0.8, random.random(1500) < 0.8
    frames = sl.Frames(
        {"u": values[moments][:, points]}, {"x": GRID[points]}, times=0.05 * np.flatnonzero(moments)
    )
    assert_near(sl.fit(HEAT, frames), {D: 1, a: 0.5, s: 0.5}, 0.15)


def test_long_steps_need_no_option():
    values = stepped(lambda u: laplacian(u, 0.25) - 0.5 * u, every=100)
    assert_near(sl.fit(HEAT, sl.Frames({"u": values}, {"x": GRID}, dt=0.5)), {D: 1, a: 0.5, s: 0.5}, 0.15)


def test_the_camera_is_measured_and_the_fit_saves(tmp_path):
    values = heat() + 0.3 * np.random.default_rng(0).normal(size=heat().shape)
    result = sl.fit(HEAT, sl.Frames({"u": values.astype(np.float32)}, {"x": GRID}, dt=0.05))
    assert result.measurement_covariance[0, 0] == pytest.approx(0.09, rel=0.1)
    assert_near(result, {D: 1, a: 0.5, s: 0.5}, 0.2)
    sl.save(result, tmp_path / "fit.json")
    assert str(sl.load(tmp_path / "fit.json")) == str(result) == str(pickle.loads(pickle.dumps(result)))
    assert result.derived(D / a).stderr < 0.4
    assert sl.simulate(result.model, 0, 1, 0.1, seed=0).dim == 256


def test_functions_of_the_field_and_of_place():
    k = 1 + 0.5 * np.sin(2 * np.pi * (GRID + 0.125) / 64)

    def rate(u):
        flux = k * (np.roll(u, -1) - u)
        return (flux - np.roll(flux, 1)) / 0.25**2 + u - u**3

    f, g = sl.Unknown("f", sl.Polynomial(3)), sl.Unknown("g", sl.BSpline())
    model = sl.SPDE({u: ((g(x) * u.diff(x)).diff(x) + f(u)) * dt + s * dW})
    result = sl.fit(model, sl.Frames({"u": stepped(rate, 3000)}, {"x": GRID}, dt=0.05), sparse=True)
    np.testing.assert_allclose(result[g](GRID[20:-20]), k[20:-20], atol=0.15)
    table = result.table().value
    assert table[table.index.str.startswith("f")].to_dict() == pytest.approx(
        {"f[u]": 1, "f[u**3]": -1}, rel=0.12
    )


def test_parameters_inside_a_function_are_found():
    values = stepped(
        lambda u: laplacian(u, 0.25) + 3 * np.tanh(2.5 * u) - 4 * u, noise=lambda white, u: white
    )
    model = sl.SPDE({u: (D * u.diff(x, 2) + a * sp.tanh(b * u) - 4 * u) * dt + s * dW})
    result = sl.fit(model, sl.Frames({"u": values}, {"x": GRID}, dt=0.05))
    assert_near(result, {D: 1, a: 3, b: 2.5}, 0.25)
    assert result.diagnostics.clean


def test_a_parameter_inside_a_function_that_the_frames_barely_show_is_flagged():
    values = stepped(lambda u: laplacian(u, 0.25) - 3 * np.tanh(2.5 * u), 600, noise=lambda white, u: white)
    model = sl.SPDE({u: (D * u.diff(x, 2) - a * sp.tanh(b * u)) * dt + s * dW})
    assert "barely determine b" in str(sl.fit(model, sl.Frames({"u": values}, {"x": GRID}, dt=0.05)))


def test_a_smooth_noise_is_flagged_and_then_fitted():
    values = stepped(
        lambda u: laplacian(u, 0.25) - 0.5 * u,
        noise=lambda white, u: gaussian_filter1d(white, 4, mode="wrap"),
    )
    frames = sl.Frames({"u": values}, {"x": GRID}, dt=0.05)
    assert "noise" in sl.fit(HEAT, frames).diagnostics.flags
    model = sl.SPDE({u: (D * u.diff(x, 2) - a * u) * dt + s * dW}, spectrum=lambda e: sp.exp(-(c**2) * e / 2))
    result = sl.fit(model, frames)
    assert_near(result, {c: 1, s: 1})
    assert result.diagnostics.clean and "length" in sl.learn(frames)


@pytest.mark.parametrize(("ends", "edges"), [((-12, 12), "closed"), ((-1, 4), "open")])
def test_a_few_smooth_frames_are_solved_forward(ends, edges):
    grid, times = np.linspace(*ends, 50), np.array([0, 1, 3, 6.0])
    spreads = 1 + 2 * 0.4 * times[:, None]
    values = np.exp(-(grid**2) / (2 * spreads)) / np.sqrt(spreads) + 0.005 * np.random.default_rng(0).normal(
        size=(4, 50)
    )
    result = sl.fit(sl.SPDE({u: D * u.diff(x, 2) * dt}), sl.Frames({"u": values}, {"x": grid}, times=times))
    assert_near(result, {D: 0.4})
    assert result.method == "forward" and edges in result.notes[0]


def test_many_short_paths_and_any_units():
    paths = sl.Frames({"u": 1e-9 * heat().reshape(250, 6, 256)}, {"x": 1e-6 * GRID}, dt=50)
    result = sl.fit(HEAT, paths)
    assert_near(result, {D: 1e-15, a: 5e-4, s: 0.5e-9 * (1e-6 / 1000) ** 0.5}, 0.15)
    assert result.method == "local" and result.diagnostics.clean


def test_a_field_far_from_zero_is_learned():
    assert set(sl.learn(sl.Frames({"u": heat() + 290}, {"x": GRID}, dt=0.05))) == {
        "f[1]",
        "f[u]",
        "f[u.diff(x, 2)]",
        "sigma",
    }


def test_the_corrections_are_always_made():
    frames = sl.Frames({"u": heat()[:200]}, {"x": GRID}, dt=0.05)
    assert sl.fit(HEAT, frames, coarse=True, noisy=True)[D].value == sl.fit(HEAT, frames)[D].value


@pytest.mark.parametrize(("size", "blur"), [(0.2, 1), (0.05, 3)])
def test_faint_bleaching_is_solved_forward_also_if_the_camera_blurs_its_noise(size, blur):
    grid, waves = (np.arange(30) + 0.5) / 10, np.arange(1, 30) * np.pi / 3
    cosines = np.cos(np.outer(waves, grid))
    first = cosines @ (-0.6 * np.exp(-((grid - 1.5) ** 2) / 0.2)) / 15
    values = 1 + first * np.exp(-0.004 * waves**2 * 2 * np.arange(80)[:, None]) @ cosines
    white = np.random.default_rng(0).normal(size=values.shape)
    noise = sum(np.roll(white, k, axis=1) for k in range(blur)) / blur**0.5
    frames = sl.Frames({"u": values + size * noise}, {"x": grid}, dt=2)
    result = sl.fit(sl.SPDE({u: D * u.diff(x, 2) * dt}), frames)
    assert result.method == "forward"
    assert_near(result, {D: 0.004}, 0.25)


def test_two_frames_are_enough():
    values = np.array([np.exp(-((GRID - 30) ** 2) / (4 * age)) / age**0.5 for age in (1, 2)])
    result = sl.fit(
        sl.SPDE({u: D * u.diff(x, 2) * dt}), sl.Frames({"u": values[:, 90:150]}, {"x": GRID[90:150]}, dt=1)
    )
    assert result[D].value == pytest.approx(1, rel=0.01)


def test_a_few_images_of_a_spreading_spot():
    grid, times = np.linspace(-8, 8, 64), np.arange(4) / 2
    spreads = (1 + 2 * 0.4 * times)[:, None, None]
    values = np.exp(-np.add.outer(grid**2, grid**2) / (2 * spreads)) / spreads
    values += 0.005 * np.random.default_rng(0).normal(size=values.shape)
    w = sl.Field("w", {x: (-8, 8), y: (-8, 8)})
    assert_near(
        sl.fit(sl.SPDE({w: D * sl.laplacian(w) * dt}), sl.Frames({"w": values}, {x: grid, y: grid}, dt=0.5)),
        {D: 0.4},
    )


@pytest.mark.filterwarnings("ignore:The diffusivity is negative")
def test_a_missing_forcing_is_flagged():
    values = heat() + np.sin(GRID / 3 - 0.05 * np.arange(1500)[:, None]) * 3
    frames = sl.Frames({"u": values}, {"x": GRID}, dt=0.05)
    assert {"drift", "scale"} & set(sl.fit(HEAT, frames).diagnostics.flags)
    forced = (D * u.diff(x, 2) - a * u + b * sp.sin(x / 3 - t) + c * sp.cos(x / 3 - t)) * dt + s * dW
    assert_near(sl.fit(sl.SPDE({u: forced}), frames), {D: 1, c: -3})


def test_simulated_modes_of_coupled_fields_can_be_fitted():
    p, q = (sl.Field(name, {x: (0, 40)}, "periodic") for name in "pq")
    model = sl.SPDE({p: (D * p.diff(x, 2) - q - p) * dt + s * dW, q: (a * p - q) * dt}, modes=129)
    truth = {D: 0.5, a: 2, s: 0.3}
    assert_near(sl.fit(model, sl.simulate(model.subs(truth), 0, 150, 0.05, seed=0)), truth)


def test_a_resimulation_is_like_the_frames_and_is_drawn(tmp_path, capsys):
    values = heat()[:600, 40:200] + 5
    np.savez(tmp_path / "movie.npz", u=values, x=GRID[40:200], t=0.05 * np.arange(600))
    assert (
        main(
            [
                "fit",
                str(tmp_path / "movie.npz"),
                "--plot",
                str(tmp_path / "a.png"),
                "--save",
                str(tmp_path / "a.json"),
            ]
        )
        == 0
    )
    assert "u.diff(x, 2)" in capsys.readouterr().out and (tmp_path / "a.png").exists()
    (run,) = sl.resimulate(sl.load(tmp_path / "a.json"), sl.read_frames(tmp_path / "movie.npz"), 1)
    assert run.values["u"].std() == pytest.approx(values.std(), rel=0.2)
    assert run.values["u"].mean() == pytest.approx(5, rel=0.03)


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
@pytest.mark.parametrize("boundary", ["dirichlet", "periodic"])
def test_a_fit_by_modes_flags_a_window(boundary):
    w = sl.Field("u", {x: (0, 16)}, boundary)
    model = sl.SPDE({w: (D * w.diff(x, 2) - a * w) * dt + s * dW}, modes=25)
    result = sl.fit(model, sl.project(model, heat()[:, :64], GRID[:64] + 0.125, dt=0.05), coarse=True)
    assert "edges" in result.diagnostics.flags


@pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
def test_a_fit_by_modes_flags_unresolved_modes_and_passes_sound_ones():
    w = sl.Field("u", {x: (0, 64)}, "periodic")
    equation = {w: (D * w.diff(x, 2) - a * w) * dt + s * dW}
    for modes, flags in ((65, set()), (255, {"modes"})):
        model = sl.SPDE(equation, modes)
        result = sl.fit(model, sl.project(model, heat(), GRID, dt=0.05), coarse=True)
        assert {"modes", "edges"} & set(result.diagnostics.flags) == flags


def frames_of(values, **grid):
    return sl.Frames({"u": values}, grid or {"x": np.arange(values.shape[1])}, dt=1)


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (
            lambda: sl.fit(sl.SPDE({u: a * u.diff(x, 4) * dt}), frames_of(heat()[:, :4])),
            "too few for a derivative of order 4",
        ),
        (lambda: frames_of(np.full((9, 9), np.nan)), "Every value of u is missing"),
        (
            lambda: sl.Frames({"u": np.ones((9, 9)), "v": np.ones((9, 8))}, {"x": range(9)}, 1),
            "different grids",
        ),
        (
            lambda: sl.fit(HEAT, frames_of(np.where(np.arange(256) % 8 < 5, np.nan, heat()))),
            "masks leave too few",
        ),
        (
            lambda: sl.fit(sl.SPDE({u: v * dt, v: a * u * dt}), frames_of(heat())),
            "fields u, v, but the frames have u",
        ),
        (lambda: sl.fit(sl.SPDE({u: (a + b) * u * dt}), frames_of(heat())), "cannot determine a, b"),
        (lambda: sl.fit(sl.SDE({x: a * dW}), frames_of(heat())), "fitted by an sl.SPDE"),
        (lambda: sl.fit(HEAT, frames_of(heat()), per_path=[D]), r"data\[k\]"),
        (lambda: sl.fit(HEAT, frames_of(heat()[:3])), "cannot tell the noise"),
        (lambda: sl.learn(frames_of(heat()), jumps=True), "jumps= is not supported for frames"),
        (lambda: sl.fit(sl.SPDE({u: sl.Unknown("f", sl.Fourier(10**6))(x) * dt}), frames_of(heat())), "GB"),
    ],
)
def test_bad_input_is_named(attempt, message):
    with pytest.raises(sl.SdelangError, match=message):
        attempt()


def test_time_that_runs_backwards_in_a_smooth_movie_is_ill_posed():
    times = np.linspace(2, 0, 60)[:, None]
    values = sum(np.exp(-(k**2) * times / 100) * np.sin(k * GRID / 10 + k) for k in range(1, 12))
    with pytest.warns(sl.SdelangWarning, match="ill-posed"):
        result = sl.fit(sl.SPDE({u: D * u.diff(x, 2) * dt}), sl.Frames({"u": values}, {"x": GRID}, dt=2 / 59))
    assert result[D].value == pytest.approx(-1, rel=0.01)
