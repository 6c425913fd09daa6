"""One movie, written in each of the ways in which such data come."""

import numpy as np
import pandas as pd
import pytest
import scipy.io
from hypothesis import given, settings, strategies as st

import sdelang as sl
from sdelang.cli.main import main

T, X, Y = 0.5 * np.arange(5), np.array([1.0, 2, 4, 5, 6, 8, 9, 10]), 3.0 * np.arange(6)
U, V = np.random.default_rng(0).normal(size=(2, 5, 8, 6)).round(4)


def assert_is(frames, values, grid, times=T):
    assert frames.names == tuple(values) and list(frames.grid) == list(grid)
    for name, own in values.items():
        np.testing.assert_allclose(
            frames.values[name], own.reshape(-1, *own.shape[-1 - len(grid) :]), atol=1e-6
        )
    for name, own in grid.items():
        np.testing.assert_allclose(frames.grid[name], own)
    np.testing.assert_allclose(frames.times, times)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_netcdf_with_dates_land_and_a_falling_latitude(engine, tmp_path, capsys):
    xarray = pytest.importorskip("xarray")
    sea = np.where(np.arange(6) == 2, np.nan, U)
    coordinates = {"time": pd.date_range("2020-01-01", periods=5, freq="2D"), "lat": X[::-1], "lon": Y}
    dataset = xarray.Dataset(
        {"sst": (("lat", "time", "lon"), sea.swapaxes(0, 1)[::-1]), "mask": ("lon", Y)}, coordinates
    )
    dataset.to_netcdf(tmp_path / "a.nc", engine=engine, encoding={"sst": {"_FillValue": -999.0}})
    for source in (dataset, tmp_path / "a.nc"):
        assert_is(sl.read_frames(source), {"sst": sea}, {"lat": X, "lon": Y}, 4 * T)
    assert main(["show", str(tmp_path / "a.nc")]) == 0
    assert "Frames of sst" in capsys.readouterr().out


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.permutations(range(3)), st.sampled_from([".npz", ".mat"]))
def test_arrays_in_any_order_are_told_by_their_vectors(tmp_path_factory, order, suffix):
    file = tmp_path_factory.mktemp("movie") / f"a{suffix}"
    arrays = {"u": U.transpose(order), "v": V.transpose(order), "t": T, "x": X, "y": Y, "nu": 0.1}
    np.savez(file, **arrays) if suffix == ".npz" else scipy.io.savemat(file, arrays)
    frames, swapped = sl.read_frames(file), order.index(1) > order.index(2)
    values = {"u": U.swapaxes(1, 2), "v": V.swapaxes(1, 2)} if swapped else {"u": U, "v": V}
    assert_is(frames, values, {"y": Y, "x": X} if swapped else {"x": X, "y": Y})


def test_meshes_paths_and_bare_arrays(tmp_path):
    mesh = np.meshgrid(X, Y, indexing="ij")
    np.savez(tmp_path / "a.npz", c=[U, V], X=mesh[0], Y=mesh[1], dt=0.5)
    assert_is(sl.read_frames(tmp_path / "a.npz"), {"c": np.array([U, V])}, {"X": X, "Y": Y})
    for name, own in (("b", U), ("c", V)):
        np.save(tmp_path / f"{name}.npy", own)
    frames = sl.read_frames(tmp_path / "*.npy", grid={"x": X, "y": Y}, dt=0.5)
    assert_is(frames, {"u": np.array([U, V])}, {"x": X, "y": Y})
    assert "time counts frames" in str(sl.read_frames(tmp_path / "b.npy"))


def test_tiff_stacks_and_single_images(tmp_path):
    tifffile = pytest.importorskip("tifffile")
    images = np.stack([U, V], axis=1).swapaxes(2, 3).astype(np.float32)
    facts = {"axes": "TCYX", "finterval": 0.5, "unit": "um"}
    tifffile.imwrite(tmp_path / "a.tif", images, imagej=True, resolution=(4, 2), metadata=facts)
    assert_is(
        sl.read_frames(tmp_path / "a.tif"), {"u": U, "v": V}, {"x": np.arange(8) / 4, "y": np.arange(6) / 2}
    )
    for k, image in enumerate(images[:, 0]):
        tifffile.imwrite(tmp_path / f"frame{k + 8}.tif", image)
    assert_is(
        sl.read_frames(tmp_path / "frame*.tif", dt=0.5), {"u": U}, {"x": np.arange(8), "y": np.arange(6)}
    )


@pytest.mark.parametrize(
    ("header", "name"),
    [("T{:g}cm", "T"), ("{:g}", "u"), ("x={:.1f}", "u"), ("c_{:g} (mM)", "c"), ("T-{:g}", "T")],
)
def test_wide_tables(header, name, tmp_path):
    table = pd.DataFrame(U[..., 0], columns=list(map(header.format, X))).iloc[:, ::-1]
    table.insert(0, "time", T)
    table.to_csv(tmp_path / "a.csv", index=False)
    assert_is(sl.read_frames(tmp_path / "a.csv"), {name: U[..., 0]}, {"x": X})


def test_a_row_for_each_place():
    table = pd.DataFrame(U[..., 0].T, columns=[f"t={time}" for time in T])
    table.insert(0, "depth", X)
    assert_is(sl.read_frames(table), {"u": U[..., 0]}, {"depth": X})


def test_a_long_table_in_any_order_with_rows_left_out(tmp_path):
    t, x, y = np.meshgrid(T, X, Y, indexing="ij")
    table = pd.DataFrame(
        {"y": y.ravel(), "v": V.ravel(), "t": t.ravel(), "x": x.ravel(), "height": (x * y).ravel()}
    )
    table.drop(7).sample(frac=1, random_state=0).to_csv(tmp_path / "a.csv", index=False)
    assert_is(
        sl.read_frames(tmp_path / "a.csv"),
        {"v": np.where(np.arange(240) == 7, np.nan, V.ravel()).reshape(V.shape)},
        {"x": X, "y": Y},
    )


def test_a_code_for_land_is_pointed_out(tmp_path):
    np.save(tmp_path / "a.npy", np.where(U > 1, -999, U))
    with pytest.warns(sl.SdelangWarning, match=r"missing=\[-999\]"):
        sl.read_frames(tmp_path / "a.npy")
    assert np.isnan(sl.read_frames(tmp_path / "a.npy", missing=-999).values["u"]).sum() == np.sum(U > 1)


@pytest.mark.parametrize(
    ("arrays", "options", "message"),
    [
        ({"u": U, "v": V[:, :7]}, {}, "different grids"),
        ({"u": U, "t": np.arange(9)}, {}, "has 9 times"),
        ({"u": U}, {"fields": "w"}, "has no field w"),
        ({"u": U}, {"grid": ["x"]}, "has no coordinate x"),
        ({"u": T}, {}, "use sl.read"),
    ],
)
def test_mistakes_are_named(arrays, options, message, tmp_path):
    np.savez(tmp_path / "a.npz", **arrays)
    with pytest.raises(sl.DataError, match=message):
        sl.read_frames(tmp_path / "a.npz", **options)
