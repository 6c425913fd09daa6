"""Every question about a fit reads the data as that fit did."""

import numpy as np
import pandas as pd
import pytest
import sympy as sp
from systems import OU, a, cloud, dB, dW, heat, k, ornstein_uhlenbeck, r as distance, s, swarm, x, y

import sdelang as sl
from sdelang import dt, t

pytestmark = pytest.mark.filterwarnings("ignore::sdelang.SdelangWarning")
c, r, e = *sp.symbols("c r"), sl.normal("e")
TRAP = sl.SDE({x: k * (c - x) * dt + s * dW})
SEASONAL = sl.SDE({x: k * (a * sp.sin(2 * sp.pi * t / 365.25) - x) * dt + s * dW})


def seasons(days=1830):
    values = (
        10 * np.sin(2 * np.pi * np.arange(days) / 365.25)
        + ornstein_uhlenbeck(0.2, 0.3, 1, days, 1, 0).ravel()[:days]
    )
    return pd.DataFrame({"date": pd.date_range("2015-01-01", periods=days), "x": values})


@pytest.mark.parametrize("step", [None, 1])
def test_later_dates_are_put_on_the_clock_of_a_saved_fit(tmp_path, step):
    frame = seasons()
    sl.save(sl.fit(SEASONAL, sl.read(frame, dt=step)), tmp_path / "fit.json")
    result, recent = sl.load(tmp_path / "fit.json"), sl.read(frame[-180:], dt=step)
    assert "t = 0 is 2015-01-01." in str(result)
    ahead = sl.forecast(result, recent, 90)
    assert ahead.mean[0, -1, 0] == pytest.approx(10, abs=0.5)
    assert ahead.times[0] == 180
    np.testing.assert_allclose(ahead.mean, sl.forecast(result, sl.read(frame, dt=step), 90).mean, atol=1e-6)
    assert sl.metrics.loglik(result, recent) / 179 == pytest.approx(result.loglik / 1829, abs=0.2)


@pytest.mark.parametrize("opened", [sl.read, sl.scan])
def test_dated_files_share_one_clock(tmp_path, opened):
    frame = seasons()
    for name, part in (("a", frame[913:]), ("b", frame[:913])):
        part.to_csv(tmp_path / f"{name}.csv", index=False)
    result = sl.fit(SEASONAL, opened(tmp_path / "*.csv"))
    assert result[a].value == pytest.approx(sl.fit(SEASONAL, sl.read(frame))[a].value, rel=0.01)
    assert "t = 0 is 2015-01-01." in str(result)


def with_strays():
    values = ornstein_uhlenbeck(1, 1, 0.01, 5000, 1, 0).ravel()
    values[50::100] += 5
    return sl.Trajectories(values, dt=0.01)


def traps(paths=12, points=400):
    centres = np.linspace(-6, 6, paths)
    return ornstein_uhlenbeck(2, 1, 0.02, points, paths, 0).reshape(paths, -1, 1) + centres[
        :, None, None
    ], centres


def test_fits_are_compared_on_one_footing():
    strays, own = with_strays(), sl.Trajectories(traps()[0], dt=0.02)
    walled = sl.SDE({x: -k * x * dt + s * dW}, bounds={x: (0, None)}, walls="reflect")
    folded = sl.Trajectories(abs(ornstein_uhlenbeck(1, 1, 0.01, 20_000, 1, 0).ravel()), dt=0.01)
    for better, data, other in (
        (sl.fit(OU, strays, robust=True), strays, OU),
        (sl.fit(TRAP, own, per_path=[c]), own, TRAP),
        (sl.fit(walled, folded), folded, OU),
    ):
        table = sl.compare(better, sl.fit(other, data), data=data)
        assert table.bic.idxmin() == 0
        assert sl.metrics.loglik(better, data) == pytest.approx(better.loglik, abs=1e-6)


def test_a_forecast_does_not_start_from_a_stray_point():
    values = with_strays().values.ravel().copy()
    values[-2:] = 1.0 + 0 * values[-2], 6.2
    values[-12:-2] = np.linspace(values[-13], 1, 10) + 0.05 * (-1) ** np.arange(10)
    result = sl.fit(OU, data := sl.Trajectories(values, dt=0.01), robust=True)
    assert result.stray_points().time.iloc[-1] == data.times[-1]
    for given in (data, sl.Trajectories(values[-5:], dt=0.01)):
        ahead = sl.forecast(result, given, 0.01)
        assert ahead.mean.item() == pytest.approx(0.98, abs=0.02)
        assert ahead.times[0] == pytest.approx(given.times[-1] + 0.01)
        assert ahead.samples.std() == pytest.approx(np.sqrt(0.02), rel=0.1)


def test_a_stray_point_at_the_end_of_short_new_data_is_found():
    result, values = sl.fit(OU, with_strays(), robust=True), ornstein_uhlenbeck(1, 1, 0.01, 60, 1, 5).ravel()
    ahead = sl.forecast(result, sl.Trajectories(np.append(values, 5), dt=0.01), 0.01)
    assert ahead.mean.item() == pytest.approx(values[-1], abs=0.04)


def test_absorbed_paths_have_no_future():
    model = sl.SDE({x: dW}, bounds={x: (-1, 1)}, walls="absorb")
    data = sl.simulate(model, 0, 1, 0.01, 40, seed=0)
    gone = np.isnan(data.values[:, -1, 0])
    ragged = sl.Trajectories([path[~np.isnan(path)] for path in data.values[..., 0]], dt=0.01)
    assert 5 < gone.sum() < 35
    for given in (data, ragged):
        np.testing.assert_array_equal(
            np.isnan(sl.forecast(model, given, 0.02).samples).all(axis=(1, 2, 3)), gone
        )


def test_the_mean_of_an_angle_is_taken_round_the_circle():
    ring = sl.SDE({x: dt + dW}, bounds={x: (0, 2 * sp.pi)}, walls="periodic")
    ahead = sl.forecast(ring, sl.Trajectories([6.2, 6.25], dt=0.01), 0.01)
    assert ahead.mean.item() == pytest.approx(6.26, abs=0.01)
    assert ahead.quantile(0.95).item() == pytest.approx(6.26 + 0.164, abs=0.02)


def test_each_path_keeps_its_own_value_in_any_order():
    values, centres = traps()
    frame = sl.Trajectories(values, dt=0.02, names="x").to_frame()
    result = sl.fit(TRAP, sl.read(frame), per_path=[c])
    middle = frame[(frame.time > 2) & (frame.time < 2.05) & (frame.path > 8)]
    for data, expected in (
        (sl.Trajectories(values[::-1], dt=0.02), result[c].value[::-1]),
        (sl.Trajectories(values[[3], 200:], dt=0.02), result[c].value[[3]]),
        (sl.read(middle), result[c].value[9:]),
        (sl.Trajectories(values[:2] + 20, dt=0.02), centres[:2] + 20),
    ):
        np.testing.assert_allclose(sl.forecast(result, data, 5).mean[:, -1, 0], expected, atol=0.4)


@pytest.mark.parametrize("method", ["filter", "likelihood"])
def test_a_forecast_starts_at_the_end_though_a_column_ends_early(method):
    values = ornstein_uhlenbeck(1, 1, 0.05, 2000, 2, 0).reshape(2, -1).T.copy()
    values[-12:, 1] = np.nan
    model = sl.SDE({x: -k * x * dt + s * dW, y: -k * y * dt + s * dB})
    result = sl.fit(model, data := sl.Trajectories(values, dt=0.05), method=method)
    ahead, kept = sl.forecast(result, data, 0.05), np.exp(-0.05 * result[k].value)
    assert ahead.times[0] == pytest.approx(data.times[-1] + 0.05)
    np.testing.assert_allclose(
        ahead.mean.ravel(), [values[-1, 0] * kept, values[-13, 1] * kept**13], atol=0.04
    )


@pytest.mark.slow
def test_a_far_forecast_keeps_the_length_of_an_exposure():
    camera = sl.SDE({x: -x * dt + dW}, observe={x: sl.exposure(x)})
    ahead = sl.forecast(camera, sl.Trajectories([0.1, 0.3, 0.2, 0.0], dt=0.1), 2000)
    assert ahead.samples[0, :, 50:].std() == pytest.approx(0.696, abs=0.01)


def test_an_oversized_forecast_is_refused_at_once():
    model = OU.subs({k: 1, s: 1})
    with pytest.raises(sl.DataError, match=r"GB.*fewer paths"):
        sl.forecast(model, sl.Trajectories(np.zeros((500_000, 2, 1)), dt=0.1), 100)


def camera_tracks():
    values = ornstein_uhlenbeck(1, 1, 0.05, 1000, 4, 1).reshape(4, -1, 1)
    return (
        values
        + np.linspace(-1, 1, 4)[:, None, None]
        + 0.1 * np.random.default_rng(0).normal(size=values.shape)
    )


def plain_tracks():
    return ornstein_uhlenbeck(1, 1, 0.05, 1000, 4, 1).reshape(4, -1, 1)


def jumping_tracks():
    return sl.simulate(JUMPING.subs({k: 1, s: 1, a: 0.5, r: 2}), 0, 50, 0.05, 4, seed=0).values


SEEN = sl.SDE({x: k * (c - x) * dt + s * dW}, observe={x: x + r * e})
JUMPING = sl.SDE({x: -k * x * dt + s * dW + sl.jumps("J", rate=a, std=r)})
FOLDED = sl.SDE({x: -k * x * dt + s * dW}, bounds={x: (0, None)}, walls="reflect")
FITS = {
    "plain": (TRAP, plain_tracks, {}),
    "two-stage": (TRAP, plain_tracks, {"method": "two-stage"}),
    "coarse": (TRAP, plain_tracks, {"coarse": True}),
    "noisy": (TRAP, camera_tracks, {"noisy": True}),
    "filter": (TRAP, plain_tracks, {"method": "filter"}),
    "observed": (SEEN, camera_tracks, {}),
    "observed, per path": (SEEN, camera_tracks, {"per_path": [c]}),
    "per path": (TRAP, plain_tracks, {"per_path": [c, s]}),
    "robust": (TRAP, lambda: with_strays().values, {"robust": True}),
    "robust filter": (
        SEEN,
        lambda: with_strays().values + 0.1 * np.random.default_rng(0).normal(size=(1, 1, 1)),
        {"robust": True},
    ),
    "jumps": (JUMPING, jumping_tracks, {}),
    "jumps, per path": (JUMPING, jumping_tracks, {"per_path": [s]}),
    "walls": (FOLDED, lambda: abs(plain_tracks()), {}),
    "walls, per path": (FOLDED, lambda: abs(plain_tracks()), {"per_path": [s]}),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", FITS)
def test_a_fit_agrees_with_itself(kind):
    model, make, options = FITS[kind]
    data = sl.Trajectories(values := make(), dt=0.05)
    assert_consistent(
        sl.fit(model, data, **options), data, sl.Trajectories(values[:, values.shape[1] // 2 :], dt=0.05)
    )


def assert_consistent(result, data, last_half):
    if not (result.coarse or (result.noisy and not result.model._template.observed)):
        assert sl.metrics.loglik(result, data) == pytest.approx(result.loglik, abs=0.05)
    whole, half = (sl.forecast(result, given, 2 * data.dt) for given in (data, last_half))
    assert np.all(abs(half.mean - whole.mean) <= 0.05 * np.nanstd(whole.samples, axis=1))


def crowd():
    data = sl.simulate(swarm(distance - 1, box=3, cutoff=1.4), cloud(4, 8, 2), 1, 0.01, seed=0)
    return sl.fit(swarm(a * (distance - 1), s, box=3, cutoff=1.4), data), data


def field():
    data = sl.simulate(heat(0.1, 8), 0, 20, 0.01, seed=0)
    return sl.fit(heat(a, 8, s), data), data


def learned(dim, *spaces, **options):
    data = sl.Trajectories(ornstein_uhlenbeck(1, 1, 0.05, 2000, dim, 0)[..., 0].T, dt=0.05)
    return sl.learn(data, *spaces, **options), data


def network():
    pytest.importorskip("torch")
    return learned(1, sl.Neural(4, epochs=1), sl.Polynomial(0), seed=0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        crowd,
        field,
        network,
        lambda: learned(1, sl.BSpline()),
        lambda: learned(6),
        lambda: learned(1, auto=True),
    ],
    ids=["particles", "a field", "a network", "splines", "many states", "auto"],
)
def test_other_kinds_of_fit_agree_with_themselves(make):
    result, data = make()
    assert_consistent(result, data, sl.Trajectories(data.values[:, data.values.shape[1] // 2 :], dt=data.dt))
