import numpy as np
import pytest
import xarray as xr

import xr_wenkf as wk

CLEAN = """station,time,latitude,longitude,t (degC),error_std
Zürich,2024-02-01T06:00,47.375,8.541,-1.25,0.5
Nice,2024-02-13T18:30,43.7,7.25,1012.125,0.25
"""
GERMAN = CLEAN.replace(",", ";").replace(".", ",")


def dated(first, second):
    return CLEAN.replace("2024-02-01T06:00", first).replace("2024-02-13T18:30", second)


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces after commas": CLEAN.replace(",", ", "),
    "aligned columns": CLEAN.replace(",", "   ").replace("t (degC)", "t(degC)"),
    "spaces at the end": CLEAN.replace(",", " ").replace("t (", "t(") + " \n  ",
    "decimal commas": GERMAN,
    "grouped thousands": GERMAN.replace("1012", "1.012"),
    "quoted": CLEAN.replace("1012.125", '"1,012.125"'),
    "separator hint": "sep=;\n" + GERMAN,
    "title": "Stations, February, by latitude\n\n# checked\n" + CLEAN,
    "padded title": "Report,,,,,\n,,,,,\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", "\n\n,,,,,\n"),
    "trailing separators": CLEAN.replace("\n", ",\n"),
    "header again": CLEAN.replace("Nice", CLEAN.splitlines()[0] + "\nNice"),
    "comments below": CLEAN.replace("Nice", "# a, b, c, d, e, f, g\nNice") + "# end",
    "line break in a heading": CLEAN.replace("t (degC)", '"t\n(degC)"'),
    "Fortran's exponent": CLEAN.replace("-1.25", "-0.125D1"),
    "letter case": CLEAN.replace("latitude", "Latitude")
    .replace("longitude", "LONGITUDE")
    .replace("error_std", "Error Std"),
    "units row": CLEAN.replace(" (degC),error_std", ",error_std\n,UTC,,,degC,"),
    "full-width digits": CLEAN.replace("43.7", "\uff14\uff13\uff0e\uff17"),
    "minus sign": CLEAN.replace("-1.25", "\u22121.25"),
    "day first": dated("01/02/2024 06:00", "13/02/2024 18:30"),
    "month first": dated("2/1/2024 6:00 AM", "2/13/2024 6:30 PM"),
    "dotted": dated("01.02.2024 06:00", "13.02.2024 18:30"),
    "month names": dated("1 Feb 2024 06:00", "13-Feb-2024 18:30"),
    "zones": dated("2024-02-01T07:00+01:00", "2024-02-13 18:30:00Z"),
    "compact": dated("202402010600", "202402131830"),
    "date and time apart": CLEAN.replace("time", "date,time").replace("T", ","),
    "year, month and day": dated("2024,2,1,6,0", "2024,2,13,18,30").replace(
        "time", "year,month,day,hour,minute"
    ),
}


def read(tmp_path, contents, **options):
    (tmp_path / "a.csv").write_bytes(contents if isinstance(contents, bytes) else contents.encode())
    return wk.open_observations(tmp_path / "a.csv", **options)


@pytest.mark.parametrize("way", SAVED)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, way):
    table = read(tmp_path, SAVED[way])
    xr.testing.assert_identical(table, read(tmp_path, CLEAN))
    assert (table.t.values.tolist(), table.t.units) == ([-1.25, 1012.125], "degC")
    assert (table.station[0], table.latitude[0]) == ("Zürich", 47.375)
    assert table.time[0] == np.datetime64("2024-02-01T06:00")


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (dated("01/02/2024", "03/02/2024"), "'01/02/2024' is ambiguous"),
        (dated("13/02/2024", "02/13/2024"), "is ambiguous"),
        (
            dated("yesterday", "2024-02-13"),
            "line 2 has 'yesterday' in the column 'time', which is not a date",
        ),
        (dated("06:00", "18:30"), "not a date"),
        (CLEAN.replace("43.7", "43.7N"), "line 3 has '43.7N' in the column 'latitude'"),
        (CLEAN.replace("-1.25", "-1,25"), "line 2 has 7 fields"),
        (CLEAN + "Total,,91,15,1011,0.75", "line 4 is a 'Total' row"),
        (dated("2024-02-01 06:00 EST", "2024-02-13"), "line 2 .* not a date"),
        (CLEAN.replace("time", "time (CET)"), "the times are in CET"),
        ('x,y,t\n1,2,3\n# new, "a\n4,5,6\n# b" too\n', "line 3 has an unclosed quote"),
        ('x,y,t,notes\n1,2,3,calm\n2,2,3,"\n3,2,3,"\n', "line 3 has an unclosed quote"),
        ('x, y, notes\n1, 2, "\n2, 2, "\n', "line 2 has an unclosed quote that hides line 3"),
        ('x;y;t\n1; 2; 3\n# a; "b\n4; 5; 6\n# c" d\n', "line 3 has an unclosed quote"),
        ('x,name,y\n1,"A,3\n4,B",6\n', "line 2 has an unclosed quote"),
        (CLEAN[:-14], "line 3 has 5 fields"),
        ("lat,lon,t\n1,2,3,4\n5,6,7,8\n", "line 2 has 4 fields"),
        ("lat,lon,t\n1,2,3\n,,,4\n", "line 3 has 4 fields"),
        ("lat,lon,t\n1,2,3\n\n4,5\n6,7,8\n", "line 4 has 2 fields"),
        ('lat,lon,t\n1,2,3\n1,2,"3\n4,5,6\n', "line 3 has an unclosed quote"),
        ('Title\nnote,lat,lon\n"a\nb",1,2\n\nc,x,2\n', "line 6 has 'x' in the column 'lat'"),
        ("lat,lon,t\n1,2,3\n1,2,1_0\n", "line 3 has '1_0' in the column 't'"),
        ("lat;lon;t\n1.5;2.5;1,5\n", "line 2 has '1,5' in the column 't'.*decimal mark '.'"),
        ("x;y;t\n1;2;1.012.000\n", "line 2 has '1.012.000' in the column 't'"),
        ("YY MM DD hh WD\n96 01 01 00 5\n96 01 01 01 x\n", "line 3 has 'x' in the column 'WD'"),
        ("YY MM DD hh WD\n96 01 01 00\n", "line 2 has 4 fields"),
        (CLEAN.replace("station", "latitude"), "two columns"),
        ("x;y;t\n1;2;1,250\n", "'1,250' .* ambiguous"),
        ("a,b\n1,2\n", "no row is a header"),
        ("", "no row is a header"),
    ],
)
def test_a_doubtful_table_is_refused_with_the_cause(tmp_path, contents, message):
    with pytest.raises(ValueError, match=rf"a\.csv: .*{message}"):
        read(tmp_path, contents)


def test_options_settle_a_doubt(tmp_path):
    assert read(tmp_path, dated("01/02/2024", "03/02/2024"), dayfirst=True).time.dt.month[0] == 2
    assert read(tmp_path, "x;y;t\n1;2;1,250\n", decimal=",").t == 1.25
    assert read(tmp_path, CLEAN.encode("cp850"), encoding="cp850").station[0] == "Zürich"


def test_gaps_are_missing(tmp_path):
    with pytest.warns(UserWarning, match="-9999"):
        table = read(tmp_path, "LAT,LON,t\n1,2,\n1,2,NA\n1,2,-9999\n1,,4\n")
    assert table.t.isnull().values.tolist() == [True, True, True, False]
    assert np.isnan(table.lon[3])


def test_a_decimal_comma_in_one_column_makes_thousands_of_the_points_in_another(tmp_path):
    assert read(tmp_path, "x;y;t\n1.250;2;0,5\n").x == 1250
    assert read(tmp_path, "x;y;t\n1.250;2;5\n", decimal=",").x == 1250
    assert read(tmp_path, "x;y;t\n1.250;2;5\n").x == 1.25


def test_labels_and_words_stay_text(tmp_path):
    table = read(tmp_path, "station,country,wet,lat,lon\n007,NA,True,1,2\n010,DE,False,1,2\n")
    assert table.station.values.tolist() == ["007", "010"]
    assert table.country.values.tolist() == ["NA", "DE"]
    assert table.wet.values.tolist() == ["True", "False"]


@pytest.mark.parametrize(("mark", "last"), [(".", "1"), (".", "NA"), (".", "inf"), (",", "1")])
def test_floats_are_read_to_the_last_bit(tmp_path, mark, last):
    random = np.random.default_rng(0)
    values = (random.normal(size=500) * 10.0 ** random.integers(-30, 30, 500)).tolist()
    text = "lat;lon;t\n" + "".join(f"1;2;{cell}\n" for cell in [*values, last])
    read_values = read(tmp_path, text.replace(".", mark)).t.values
    np.testing.assert_array_equal(read_values, [*values, 1 if last == "1" else np.nan])


def test_a_time_without_a_zone_is_utc_after_one_with_a_zone(tmp_path):
    table = read(tmp_path, dated("2024-02-01T07:00+01:00", "2024-02-13T18:30"))
    xr.testing.assert_identical(table, read(tmp_path, CLEAN))


def test_a_header_alone_is_a_table_without_rows(tmp_path):
    assert read(tmp_path, CLEAN.splitlines()[0]).sizes == {"observation": 0}


def obs_sequence(count):
    rows = [
        f"OBS {n}\n{value}\n0.0\n-1 -1 -1\nobdef\nloc3d\n"
        f"{np.pi} {np.pi / 6} 50000.0 2\nkind\n5\n43200 153005\n4.0\n"
        for n, value in ((1, 250.5), (2, -888888.0))
    ]
    return (
        "obs_sequence\nobs_type_definitions\n1\n5 RADIOSONDE_TEMPERATURE\nnum_copies: 1 num_qc: 1\n"
        f"num_obs: {count} max_num_obs: {count}\nobservation\nData QC\nfirst: 1 last: 2\n"
    ) + "".join(rows)


def test_a_dart_sequence_is_in_degrees_and_standard_deviations(tmp_path):
    pytest.importorskip("pydartdiags")
    table = read(tmp_path, obs_sequence(2))
    np.testing.assert_allclose(
        [table[n][0] for n in ("longitude", "latitude", "pressure", "error_std", "value")],
        [180, 30, 5e4, 2, 250.5],
    )
    assert (table.time[0], bool(table.value[1].isnull())) == (np.datetime64("2019-12-01T12"), True)
    with pytest.raises(ValueError, match="2 of its 3"):
        read(tmp_path, obs_sequence(3))


def test_a_number_too_long_for_an_integer_is_a_float(tmp_path):
    assert read(tmp_path, f"x,y,t,card\n1,2,3,{10**21}\n").card.item() == 1e21


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("note", ["rain, hail,\nsnow", "on days 3,10,17 and 24\nof May"])
def test_a_note_may_have_several_lines(tmp_path, note, separator):
    rows = ["x", "y", "notes"], ["1", "2", f'"{note}"'], ["3", "4", "dry"]
    table = read(tmp_path, "\n".join(map(separator.join, rows)))
    assert table.notes.values.tolist() == [note.replace("\n", " "), "dry"]


def test_a_note_of_several_lines_may_begin_a_row(tmp_path):
    assert read(tmp_path, 'notes,x,y\n"wet\nsnow",1,2\n').notes.item() == "wet snow"


def test_empty_minutes_and_seconds_are_zero(tmp_path):
    text = "year,month,day,hour,minute,second,x,y\n2024,1,2,6,30,,1,2\n2024,1,2,6,,,1,2\n"
    expected = np.array(["2024-01-02T06:30", "2024-01-02T06:00"], "M8[ns]")
    np.testing.assert_array_equal(read(tmp_path, text).time, expected)


def test_a_gap_in_a_part_of_a_date_leaves_no_time(tmp_path):
    text = "year,month,day,hour,x,y\n2024,1,2,6,1,2\n2024,1,2,,1,2\n2024,1,NA,6,1,2\n"
    expected = np.array(["2024-01-02T06", "NaT", "NaT"], "M8[ns]")
    np.testing.assert_array_equal(read(tmp_path, text).time, expected)
