"""Layouts that only a format's specification, or its writer's habits, make plain."""

import json
import time

import h5py
import numpy as np
import pandas as pd
import pytest
import sympy as sp
import xarray
from hypothesis import given, settings, strategies as st
from scipy import io
from systems import assert_recovers, dW, k, ornstein_uhlenbeck, s, x

import sdelang as sl
from sdelang import dt

VALUES = (np.random.default_rng(0).normal(size=(3, 40, 2)).cumsum(axis=1) + 50).round(3)
ATOMS = 0.3 * np.random.default_rng(1).normal(size=(30, 4, 3)).cumsum(axis=0) + 1
HOURS = {"units": "hours since 2000-01-01"}


def read(folder, text, name="table.txt", **options):
    (folder / name).write_text(text)
    return sl.read(folder / name, **options)


def assert_holds(data, values, step=None):
    np.testing.assert_allclose(data.values, values, atol=1e-5)
    assert step is None or data.dt == pytest.approx(step)


@settings(max_examples=8)
@given(order=st.permutations(["frame", "track", "node", "xy"]))
def test_sleap_names_its_axes(tmp_path_factory, order):
    tracks = np.stack([VALUES, VALUES + 5], axis=2)
    with h5py.File(file := tmp_path_factory.mktemp("sleap") / "poses.h5", "w") as root:
        root["node_names"] = [b"nose", b"tail"]
        root["tracks"] = tracks.transpose([["track", "frame", "node", "xy"].index(axis) for axis in order])
        root["tracks"].attrs["dims"] = json.dumps(order)
    assert_holds(sl.read(file, state="nose"), VALUES)


def test_deeplabcut_marks_what_it_lost():
    values = np.column_stack([VALUES[0], np.full(40, 0.9)])
    values[7] = -1
    frame = pd.DataFrame(
        values, columns=pd.MultiIndex.from_product([["net"], ["nose"], ["x", "y", "likelihood"]])
    )
    assert_holds(sl.read(frame), np.where(values[:, :2] == -1, np.nan, VALUES[:1]))


def dump(step, columns, positions, tilt=None):
    box = (
        "pp pp pp\n0 2\n0 2\n0 2"
        if tilt is None
        else f"xy xz yz pp pp pp\n{min(tilt, 0)} {2 + max(tilt, 0)} {tilt}\n0 2 0\n0 2 0"
    )
    rows = "".join(f"{n + 1} {' '.join(map(str, row))}\n" for n, row in enumerate(positions))
    return f"ITEM: TIMESTEP\n{step}\nITEM: NUMBER OF ATOMS\n4\nITEM: BOX BOUNDS {box}\nITEM: ATOMS id {columns}\n{rows}"


def sheared(n):
    """Return a frame of a box whose tilt flips from +1 to −1, which is the same lattice."""
    tilt = 1.0 if n < 15 else -1.0
    edges = np.array([[2, 0, 0], [tilt, 2, 0], [0, 0, 2]])
    return dump(n, "x y z", ATOMS[n] @ np.linalg.inv(edges) % 1 @ edges, tilt)


@pytest.mark.parametrize(
    "frames",
    [
        [dump(n, "x y z", ATOMS[n] % 2) for n in range(16)]
        + [dump(n, "xu yu zu", ATOMS[n]) for n in range(15, 30)],
        [dump(n, "xu yu z", np.where([1, 1, 0], ATOMS[n], ATOMS[n] % 2)) for n in range(30)],
        [dump(n, "xu yu zu", ATOMS[n] + (n > 9)) for n in range(20)]
        + [dump(n, "xu yu zu", ATOMS[n]) for n in range(10, 30)],
        list(map(sheared, range(30))),
    ],
    ids=["other columns", "mixed styles", "a restart", "a flip"],
)
def test_lammps(tmp_path, frames):
    data = read(tmp_path, "".join(frames))
    assert data.names == ("x", "y", "z")
    np.testing.assert_allclose(np.diff(data.values[0], axis=0), np.diff(ATOMS, axis=0), atol=1e-9)


def test_snapshots_make_one_run(tmp_path):
    for n in range(30):
        (tmp_path / f"{29 - n}.dump").write_text(dump(50 * n, "xu yu zu", ATOMS[n]))
    assert_holds(sl.read(tmp_path / "*.dump"), ATOMS[None], 50)


def test_the_sets_of_an_xvg_file_are_states(tmp_path):
    sets = (
        f'@ yaxis label "vec {n + 1}"\n' + "".join(f"{t} {v}\n" for t, v in enumerate(VALUES[0, :, n]))
        for n in range(2)
    )
    data = read(tmp_path, "&\n".join(sets) + "&\n")
    assert data.names == ("vec 1", "vec 2")
    assert_holds(data, VALUES[:1], 1)


def test_plumed_with_a_moving_restraint_and_a_restart(tmp_path):
    def run(times, shift):
        rows = (f"{t} {VALUES[0, t, 0] + shift * (t >= 20)} {np.sin(t)} {np.cos(t)} {t % 3}\n" for t in times)
        return "#! FIELDS time d mv.bias mv.d_cntr mv.d_work\n" + "".join(rows)

    assert_holds(read(tmp_path, run(range(30), 9) + run(range(20, 40), 0)), VALUES[:1, :, :1], 1)


def test_netcdf_default_fills_and_valid_ranges(tmp_path):
    packed = np.rint((VALUES[0, :, 0] - 50) * 1000).astype("i2")
    packed[[3, 5]] = -32767, 31000
    facts = {"scale_factor": 0.001, "add_offset": 50.0}
    for more, missing in (({}, [3]), ({"valid_range": np.array([-30000, 30000], "i2")}, [3, 5])):
        xarray.Dataset({"sst": ("time", packed, facts | more)}, {"time": np.arange(40.0)}).to_netcdf(
            tmp_path / "a.nc", engine="h5netcdf"
        )
        assert np.flatnonzero(np.isnan(sl.read(tmp_path / "a.nc", missing=[]).values)).tolist() == missing


LON, LAT, TIMES = VALUES[..., 0], VALUES[..., 1], np.arange(40.0)
EACH, FLAT = (
    ("trajectory", "obs"),
    {"lon": ("obs", LON.ravel()), "lat": ("obs", LAT.ravel()), "time": ("obs", np.tile(TIMES, 3), HOURS)},
)


@pytest.mark.parametrize(
    "dataset",
    [
        xarray.Dataset(
            {"wind": (("trajectory", "time"), LON**2)},
            {
                "lon": (("trajectory", "time"), LON),
                "lat": (("trajectory", "time"), LAT),
                "time": ("time", TIMES, HOURS),
            },
        ),
        xarray.Dataset(
            {"lon": (EACH, LON), "lat": (EACH, LAT), "time": (EACH, TIMES + 0 * LON, HOURS)},
            {"obs": np.arange(40)},
        ),
        xarray.Dataset(FLAT | {"size": ("trajectory", [40] * 3, {"sample_dimension": "obs"})}),
        xarray.Dataset(
            FLAT | {"index": ("obs", np.arange(3).repeat(40), {"instance_dimension": "trajectory"})},
            {"trajectory": [7, 8, 9]},
        ),
    ],
    ids=["orthogonal", "incomplete", "contiguous", "indexed"],
)
def test_cf_trajectories(tmp_path, dataset):
    dataset.assign_attrs(featureType="trajectory").to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    data = sl.read(tmp_path / "a.nc")
    assert data.names == ("lon", "lat")
    assert_holds(data, VALUES, 3600)


def test_a_cf_time_series_with_quality_flags():
    flagged = {"sst": ("time", LON[0], {"ancillary_variables": "qc"}), "qc": ("time", np.arange(40) % 3)}
    assert sl.read(xarray.Dataset(flagged, {"time": TIMES})).names == ("sst",)
    series = xarray.decode_cf(xarray.Dataset({"time": ("obs", TIMES, HOURS), "sst": ("obs", LON[0])}))
    assert_holds(sl.read(series), VALUES[:1, :, :1], 3600)


def test_hdf5_files_that_would_lead_elsewhere_or_take_long(tmp_path):
    (tmp_path / "other").write_bytes(np.arange(40.0).tobytes())
    for name, message in (
        ("external.nc", "in other files"),
        ("huge.nc", "GB"),
        ("deep.h5", "nests"),
        ("blosc.h5", "plug-in"),
    ):
        with h5py.File(tmp_path / name, "w") as root:
            if name == "external.nc":
                root.create_dataset("x", (40,), "f8", external=[(str(tmp_path / "other"), 0, 320)])
            elif name == "huge.nc":
                root.create_dataset("time", (10**11,), "f8", chunks=(1000,)).make_scale()
            elif name == "deep.h5":
                root.create_group("g/" * 3000)
            else:
                root.create_dataset("x", (40,), "f8", compression=32001, allow_unknown_filter=True)
        began = time.process_time()
        with pytest.raises(sl.DataError, match=message):
            sl.read(tmp_path / name, dt=1)
        assert time.process_time() - began < 10


def spots():
    frame = pd.DataFrame(VALUES.reshape(-1, 2), columns=["POSITION_X", "POSITION_Y"])
    return frame.assign(TRACK_ID=np.arange(3).repeat(40), FRAME=np.tile(np.arange(40), 3))


def test_trackmate_leaves_out_lone_spots_and_cuts_at_a_split():
    assert_holds(sl.read(pd.concat([spots(), spots()[:8].assign(TRACK_ID="ø")])), VALUES)
    daughter = spots()[30:40].assign(POSITION_X=lambda frame: frame.POSITION_X + 20)
    data = sl.read(pd.concat([spots(), daughter]).sample(frac=1, random_state=0))
    assert sorted(np.isfinite(data.values[..., 0]).sum(axis=1)) == [10, 10, 30, 40, 40]
    assert np.nanmax(abs(np.diff(data.values, axis=1))) < 5


def test_trackmate_says_when_no_track_passed_its_filter(tmp_path):
    spot, edge = (
        '<Spot ID="{0}" POSITION_X="{0}" FRAME="{0}"/>',
        '<Edge SPOT_SOURCE_ID="0" SPOT_TARGET_ID="1"/>',
    )
    with pytest.warns(sl.SdelangWarning, match="None of the tracks"):
        read(
            tmp_path,
            f"<TrackMate>{spot.format(0)}{spot.format(1)}<Track>{edge}</Track><FilteredTracks/></TrackMate>",
        )


def test_a_series_that_pandas_stored(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as root:
        root.attrs["PYTABLES_FORMAT_VERSION"] = np.bytes_("2.1")
        root.create_group("a").attrs.update(
            pandas_type=np.bytes_("series"), index_variety=np.bytes_("regular")
        )
        root["a/values"], root["a/index"] = LON[0], np.arange(40) * 3_600_000_000
        root["a/index"].attrs["kind"] = np.bytes_("datetime64[us]")
    assert_holds(sl.read(tmp_path / "a.h5"), VALUES[:1, :, :1], 3600)


def test_numbered_objects_and_tracks():
    assert_holds(
        sl.read(spots().set_axis(["X", "Y", "Object #", "Frame #"], axis=1).sort_values("Frame #")), VALUES
    )
    clicks = spots().set_axis(["X", "Y", "Track n°", "Slice n°"], axis=1)
    with pytest.warns(sl.SdelangWarning, match="6 times are repeated"):
        assert_holds(sl.read(pd.concat([clicks[:74], clicks[74:80].assign(X=0.0), clicks[74:]])), VALUES)


@pytest.mark.parametrize("layout", [None, "rows"])
@pytest.mark.parametrize(
    "times", [range(1960, 2000), pd.date_range("2020-01-22", periods=40).strftime("%m/%d/%y")]
)
def test_times_across_the_header(tmp_path, times, layout):
    rows = [f"Land {name},1.5,-3," + ",".join(map(str, row)) for name, row in zip("ABC", LON, strict=True)]
    text = "\n".join(["Region,Lat,Long," + ",".join(map(str, times)), *rows])
    assert_holds(read(tmp_path, text, layout=layout), VALUES[..., :1], 1)


def test_notes_below_the_header(tmp_path):
    days = pd.date_range("1999-01-01", periods=40).strftime("%Y-%m-%d")
    rows = [f"{day};{str(value).replace('.', ',')};" for day, value in zip(days, LON[0], strict=True)]
    notes = [
        '"";RATE;FLAGS',
        "Decimals;4;",
        "Source;A bank;",
        "As of;14.04.2022 16:01;",
        "1998-12-31;.;No value",
    ]
    data = read(tmp_path, "\n".join(notes + rows))
    assert data.names == ("RATE",)
    assert_holds(data, np.append(np.nan, LON[0])[None, :, None], 1)


def test_names_and_a_frame_rate_in_comments(tmp_path):
    rows = spots()[["TRACK_ID", "FRAME", "POSITION_X", "POSITION_Y"]].to_csv(
        sep="\t", header=False, index=False
    )
    assert_holds(read(tmp_path, "# framerate: 25 fps\n# id frame x/m y/m\n" + rows), VALUES, 0.04)


def test_doses_are_an_input(tmp_path):
    data = read(tmp_path, "ID TIME AMT DV\n1 0 25 0\n1 2 0 20.5\n1 2 3.5 0\n2 0 25 0\n2 2 0 23\n2 9 . 18\n")
    assert_holds(data, [[[np.nan], [20.5], [np.nan]], [[np.nan], [23], [18]]])
    assert "'AMT' holds doses, an input" in str(data)
    assert data.to_frame().AMT.tolist() == [25, 0, 3.5, 25, 0, 0]


@pytest.mark.parametrize("header", [False, True])
def test_a_column_of_errors_is_no_state_and_a_model_can_use_it(tmp_path, header):
    random = np.random.default_rng(0)
    errors = random.uniform(0.05, 0.4, 1000)
    values = ornstein_uhlenbeck(1, 1, 0.1, 1000, 1, 1).ravel() + errors * random.normal(size=1000)
    frame = pd.DataFrame({"time": 0.1 * np.arange(1000), "x": values, "x_err": errors})
    data = read(tmp_path, frame.to_csv(index=False, header=header))
    assert data.dim == 1 and "holds known errors" in str(data)
    size = sp.Symbol("x_err")
    model = sl.SDE({x: -k * x * dt + s * dW}, observe={x: x + size * sl.normal("e")}, inputs=[size])
    assert_recovers(result := sl.fit(model, data[0].thin(1)), {k: 1, s: 1})
    assert sl.fit(model, sl.scan(tmp_path / "table.txt")).loglik == pytest.approx(result.loglik)
    assert sl.read(data.to_frame()).dim == 1
    assert (
        read(tmp_path, frame.assign(x_err=values.cumsum() / 1e3 + 0.2).to_csv(index=False, header=False)).dim
        == 2
    )


def test_unused_columns_and_variables_change_nothing(tmp_path):
    frame = pd.DataFrame({"a": np.arange(40) / 4, "b": LON[0], "c": [*LAT[0, :-1], "broken"]})
    assert_holds(sl.read(frame, state="b"), VALUES[:1, :, :1], 0.25)
    moments = (
        spots()
        .set_axis(["x", "y", "Trajectory", "Frame"], axis=1)
        .assign(m0=LON.ravel() ** 2, NPscore=np.nan)
    )
    assert_holds(sl.read(moments), VALUES)
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as root:
        root["x"] = VALUES[0].T
        root.create_dataset("movie", (10**6, 10**6), "f8", chunks=(10, 10))
        for item in root.values():
            item.attrs["MATLAB_class"] = np.bytes_("double")
    with open(tmp_path / "a.mat", "r+b") as opened:
        opened.write(b"MATLAB 7.3 MAT-file")
    assert_holds(sl.read(tmp_path / "a.mat", state="x", dt=1), VALUES[:1])


def test_sound_files_are_not_called_damaged(tmp_path):
    io.savemat(tmp_path / "old.mat", {"x": VALUES[0]}, format="4")
    assert_holds(sl.read(tmp_path / "old.mat", dt=1), VALUES[:1])
    (tmp_path / "a.nc").write_bytes(b"CDF\x05" + bytes(100))
    with pytest.raises(sl.DataError, match=r"CDF-5.*nccopy"):
        sl.read(tmp_path / "a.nc")


@pytest.mark.parametrize("step", [60, 900, 3600])
@pytest.mark.parametrize(
    ("zone", "start"),
    [("Europe/Berlin", "2023-10-28"), ("America/Chicago", "2021-11-06"), ("Europe/London", "2020-03-28")],
)
def test_local_times_across_a_change_of_the_clocks(zone, start, step):
    times = pd.date_range(start, periods=3 * 86400 // step, freq=f"{step}s", tz=zone).strftime(
        "%Y-%m-%d %H:%M"
    )
    walk = np.random.default_rng(0).normal(size=len(times)).cumsum()
    data = sl.read(pd.DataFrame({"time": times, "x": walk}))
    assert_holds(data, walk[None, :, None], step)
    assert "summer time" in str(data)


def test_a_weather_station_with_units_marks_and_remarks(tmp_path):
    rows = [
        f"{1948 + n // 12} {n % 12 + 1} {a}{'*' * (n == 3)} {'---' if n < 2 else b}"
        for n, (a, b) in enumerate(VALUES[0])
    ]
    data = read(
        tmp_path,
        "\n".join(["A station by the old mill", "yyyy mm tmax sun", "degC hours", *rows]) + " Provisional\n",
    )
    assert data.names == ("tmax", "sun")
    assert_holds(data, np.where((np.arange(40) < 2)[:, None] & [False, True], np.nan, VALUES[:1]), 1 / 12)


def test_years_after_a_stem_and_degrees_beside_a_grid():
    assert_holds(
        sl.read(pd.DataFrame(LON, columns=[f"gdp_{1800 + 5 * n}" for n in range(40)])), VALUES[..., :1], 5
    )
    fixes = spots().set_axis(["location.long", "location.lat", "trackId", "time"], axis=1)
    grid = {
        "utm.easting": LON.ravel() * 9,
        "utm.northing": LAT.ravel() * 9,
        "voltage": np.sin(np.arange(120)),
    }
    assert_holds(sl.read(fixes.assign(**grid)), VALUES)


def test_a_round_dose_is_no_code_for_a_missing_value():
    doses = pd.DataFrame({"ID": 1, "TIME": TIMES, "AMT": 10_000 * (TIMES % 10 == 0), "DV": LON[0]})
    assert sl.read(doses).to_frame().AMT.sum() == 40_000
