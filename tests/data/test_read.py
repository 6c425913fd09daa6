import numpy as np
import pandas as pd
import pytest
from hypothesis import given, strategies as st

import sdelang as sl


@pytest.fixture
def read(tmp_path):
    def write_and_read(text, encoding="utf-8", **options):
        (file := tmp_path / "data.csv").write_bytes(text.encode(encoding))
        return sl.read(file, **options)

    return write_and_read


cells = st.floats(allow_infinity=False, allow_subnormal=False).filter(lambda value: not value.is_integer())


@given(
    rows=st.lists(st.tuples(cells, cells), min_size=2, max_size=8),
    separator=st.sampled_from([",", ";", "\t", " "]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n"]),
    missing=st.sampled_from(["NaN", "NA", ".", "null"]),
    preamble=st.sampled_from(["", "# made in 2024\n", "A title\n\n"]),
)
def test_any_plain_table_reads_back_exactly(read, rows, separator, encoding, newline, missing, preamble):
    frame = pd.DataFrame([(0.5, 0.25), *rows], columns=["x", "µ"]).rename_axis("time")
    text = (preamble + frame.to_csv(sep=separator, na_rep=missing, lineterminator="\n")).replace(
        "\n", newline
    )
    data = read(text, encoding)
    assert (data.names, data.dt) == (("x", "µ"), 1)
    np.testing.assert_array_equal(data.values[0], frame.to_numpy())


def test_dates_are_days_unless_dt_is_given(read):
    text = "Date,Rate\n1/12/1962,4\n1/15/1962,\n1/16/1962,5\n"
    assert read(text).times.tolist() == [0, 3, 4]
    assert read(text, dt=0.5).times.tolist() == [0, 0.5, 1]
    assert "steps of 1 to 3 days, 1 missing" in repr(read(text))


def test_day_or_month_first(read):
    text = "when,x\n1/2/2024,4\n1/3/2024,5\n"
    with pytest.raises(sl.DataError, match=r"line 2.*dayfirst"):
        read(text)
    assert (read(text, dayfirst=True).dt, read(text, dayfirst=False).dt) == (29, 1)


@pytest.mark.parametrize("form", ["%d.%m.%Y", "%m/%d/%Y"])
def test_monthly_dates_say_their_own_order(read, form):
    dates = pd.date_range("2002-01-01", periods=14, freq="MS")
    data = read("when,x\n" + "".join(f"{date.strftime(form)},{k % 5}\n" for k, date in enumerate(dates)))
    assert data.times.tolist() == (dates - dates[0]).days.tolist()


def test_months_and_days_need_no_year(read):
    text = "x,Month,Day\n4,2,27\n2,2,28\n5,3,1\n3,3,2\n"
    assert read(text).times.tolist() == [0, 1, 2, 3]
    assert read(text.replace("2,28", "2,29")).times.tolist() == [0, 2, 3, 4]
    assert len(read(text, path="Month", time="Day")) == 2


@pytest.mark.parametrize("with_days", [True, False])
def test_hours_and_minutes_in_one_number(read, with_days):
    minutes = 1320 + 20 * np.arange(12)
    table = pd.DataFrame({"day": 307 + minutes // 1440, "time": minutes // 60 % 24 * 100 + minutes % 60})
    text = table.iloc[:, 1 - with_days :].assign(temp=np.cos(minutes)).to_csv(index=False)
    assert read(text).dt == 1200 and read(text).values.ravel() == pytest.approx(np.cos(minutes))
    assert read("time,x\n" + "".join(f"{50 * k},{k % 3}\n" for k in range(12))).dt == 50


def test_the_place_of_a_sensor_is_no_state(read):
    rows = (
        f"{name},{t},{np.sin(t + x):.3f},{x},{-x}\n" for name, x in (("a", 3), ("b", 7)) for t in range(10)
    )
    assert read("path_id,time,signal,X,Y\n" + "".join(rows)).names == ("signal",)


def test_long_tables_are_sorted_into_paths(read):
    data = read(",track_id,frame,x,label\n0,b,3,30,u\n1,a,1,1,v\n2,b,0,10,w\n3,a,0,7,x\n4,b,1,20,y\n", dt=0.1)
    np.testing.assert_array_equal(data.values[..., 0], [[7, 1, np.nan], [10, 20, 30]])
    np.testing.assert_allclose(data.times, [[0, 0.1, np.nan], [0, 0.1, 0.3]])
    assert data.names == ("x",)


def test_no_header_decimal_commas_and_blank_lines(read):
    np.testing.assert_array_equal(read("1,5;2\n2,5;-1\n", dt=1).values[0], [[1.5, 2], [2.5, -1]])
    np.testing.assert_array_equal(read("x\n1.5\n\n2.5\n\n", dt=1).values.ravel(), [1.5, np.nan, 2.5])


def test_a_title_padded_by_a_spreadsheet(read):
    assert read("Report,\n,\nt,x\n0,1.5\n1,2.5\n").names == ("x",)


def test_a_temperature_named_t_is_a_state(read):
    assert read("T\n20.5\n21\n19\n22\n20\n", dt=1).names == ("T",)


def test_frames():
    series = pd.Series([1.0, 3.0, 2.0], pd.date_range("2024-01-01", periods=3, freq="500ms"), name="x")
    assert (sl.read(series).dt, sl.read(series).names) == (0.5, ("x",))
    frame = pd.DataFrame({"when": [0, 2, 4], "p": [1.0, None, 2.0], "q": [5, 3, 6]})
    assert sl.read(frame, time="when", state="Q").values.ravel().tolist() == [5, 3, 6]


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("", {}, "no rows of numbers|is empty"),
        ("\x89PNG\r\n\x1a\n\0\0", {}, "binary"),
        ("x\n1.5\n2.5\n", {}, r"time=\.\.\..*dt=\.\.\."),
        ("t,x\n0,1\n1,oops\n2,3\n3,1\n", {}, "line 3: 'oops' in column 'x' is not a number"),
        ("run,t,x\n1,0,1\n1,1,5\nTotal,1,6\n", {}, "line 4.*totals"),
        ("t,x\n0,1\n1,inf\n", {}, "line 3.*infinite"),
        ("t,x\n0,1\n0,2\n1,5\n", {}, "line 3.*repeated time.*path="),
        ("town,t,x\n" + "".join(f"{a},{t},1\n" for t in range(3) for a in "ab"), {}, "column 'town' does"),
        ("t,x\n0,4.5%\n1,0.046\n2,4.7%\n", {}, "line 3: '0.046' in column 'x' is not a number"),
        ("t,x\n0,$4\n1,€5\n2,$3\n", {}, "line 3: '€5'"),
        ("t,x\n0,1\n,2\n1,5\n", {}, "line 3: column 't' is empty"),
        ("t,x\n0,1\n1,2,3\n2,1\n", {}, "line 3: 3 cells"),
        ("t,x\n0,1\n1,5\n", {"state": "y"}, "'t', 'x'"),
        ("t,x\n0,1\n1,5\n2.5,2\n", {"dt": 1}, "uneven"),
    ],
)
def test_bad_files(read, text, options, message):
    with pytest.raises(sl.DataError, match=message):
        read(text, **options)


def test_a_file_that_is_not_there(tmp_path):
    with pytest.raises(sl.DataError, match=r"absent\.csv"):
        sl.read(tmp_path / "absent.csv")


@pytest.mark.parametrize(
    "dates",
    [
        ("20240130", "20240131", "20240202"),
        ("45321", "45322", "45324"),
        ("30 Jan 2024", "31 Jan 2024", "2 Feb 2024"),
    ],
)
def test_spellings_of_dates(read, dates):
    text = "Date,x\n" + "".join(f"{date},{value}\n" for date, value in zip(dates, (1.5, 0.5, 4), strict=True))
    assert (read(text).times.tolist(), read(text, dt=2).dt) == ([0, 1, 3], 2)


def test_a_line_break_in_a_cell_and_labels_that_look_alike(read):
    text = 'track,note,t,x\ncell a,"two\nlines",0,1.5\ncell\xa0a,,1,2.5\ncell a,5" dish,2,0.5\n'
    assert read(text).values.tolist() == [[[1.5], [2.5], [0.5]]]
    with pytest.raises(sl.DataError, match="line 6"):
        read(text + "cell a,,3,oops\n")


def test_prices_and_percentages_are_numbers(read):
    data = read("t;price;cost;rate\n0;$1,009.03;1.200,50 €;4.5%\n1;-$7.25;NA;4.25 %\n2;$12;3,75 €;-1%\n")
    np.testing.assert_array_equal(
        data.values[0], [[1009.03, 1200.5, 4.5], [-7.25, np.nan, 4.25], [12, 3.75, -1]]
    )
    assert read("price\n$1.5\n$2.5\n$2\n", dt=1).values.ravel().tolist() == [1.5, 2.5, 2]


def test_empty_rows_do_not_hide_a_clock_in_parts(read):
    assert read("x,Month,Day\n-,-,-\n4,4,29\n2,4,30\n5,5,1\n,,\n").values.ravel().tolist() == [4, 2, 5]
    assert read("year,month,day,x\n2001,4,30,4\n,,,\n2001,5,1,2\n2001,5,2,5\n").times.tolist() == [0, 1, 2]


def test_a_clock_that_wraps_around_is_not_sorted_in_silence(read):
    with pytest.warns(sl.SdelangWarning, match="line 5: column 'day' falls below its first value"):
        read("day,x\n363,4\n364,2\n365,5\n1,3\n2,7\n3,1\n")


def test_beside_decimal_commas_a_point_marks_thousands(read):
    text = "t;x\n900;1,5\n1.000;2,25\n1.100;0,5\n"
    assert read(text).times.tolist() == [900, 1000, 1100]
    assert read(text.replace("900", "0.900")).times.tolist() == [0.9, 1, 1.1]
    long = "x;y\n" + "".join(f"1.{k % 7}00;0,{k}\n" for k in range(80_000))
    assert read(long, dt=1).values[0, :2, 0].tolist() == [1000, 1100]
