"""Exports of other shapes than a plain table, each against the table that it stands for."""

from datetime import datetime, timedelta

import numpy as np
import polars as pl
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal

from shelljax.errors import InputError
from shelljax.tables import ReadOptions, open_table, parse_time

pytestmark = pytest.mark.filterwarnings("ignore::shelljax.errors.DataWarning")
TIMES = [datetime(2024, 1, 13) + timedelta(minutes=at) for at in range(60)]
VALUES = np.random.default_rng(0).normal(20, 5, (60, 2)).round(2)
ROWS = list(zip(TIMES, *VALUES.T.tolist(), strict=True))


@pytest.fixture
def read(tmp_path):
    def read(header, lines, **options):
        (tmp_path / "table").write_text("\n".join([header, *lines]) + "\n", encoding="utf-8")
        table = open_table(tmp_path / "table", ReadOptions(**options))
        (table.chunk,) = table.chunks(table.columns)
        return table

    return read


@pytest.mark.parametrize(
    "units", [(" °C", " kW"), ("°C", "bar"), (" V", " m³/h"), ("rpm", " mm/s")]
)
def test_units_in_the_cells_are_read_past(read, units):
    table = read("time,a,b", [f"{t},{a}{units[0]},{b}{units[1]}" for t, a, b in ROWS])
    assert_array_equal(table.chunk.values, VALUES)
    lines = [
        f"{t},{tag},{v}{u}"
        for t, *both in ROWS
        for tag, v, u in zip("ab", both, units, strict=True)
    ]
    assert_array_equal(read("time,tag,value", lines).chunk.values, VALUES)


def test_a_unit_that_changes_is_refused_by_name(read):
    with pytest.raises(InputError, match="'b' has readings in W and in kW"):
        read("time,a,b", [f"{t},{a},{b} {'kW' if t.minute else 'W'}" for t, a, b in ROWS])


def test_numbers_that_are_taken_for_text_are_told_and_names_are_not(read):
    table = read("time,a,b,line", [f"{t},{a},{b} furlongs,{t.minute % 3}A" for t, a, b in ROWS])
    assert table.columns == ["a"]
    assert table.describe().endswith("though they hold numbers too: 'b'")


@pytest.mark.parametrize("header", ["a Time,a,b Time,b", "Time,a,Time,b", "a,a_ts,b,b_ts"])
def test_tags_are_aligned_by_their_own_times(read, header):
    pairs = [
        [(t, a), ROWS[at + 7][::2] if at < 53 else ("", "")] for at, (t, a, _) in enumerate(ROWS)
    ]
    way = -1 if header.endswith("ts") else 1
    lines = [",".join(str(cell) for pair in both for cell in pair[::way]) for both in pairs]
    table = read(header, lines)
    assert (table.columns, table.chunk.time.tolist()) == (["a", "b"], TIMES)
    assert_array_equal(
        table.chunk.values, np.where([[1, at >= 7] for at in range(60)], VALUES, np.nan)
    )


def test_another_column_of_dates_is_no_tags_own_time(read):
    table = read(
        "time,a,serviced,b", [f"{t},{a},2023-05-0{t.minute % 9 + 1},{b}" for t, a, b in ROWS]
    )
    assert not table.is_long
    assert_array_equal(table.chunk.values, VALUES)


def test_two_loggers_in_one_table_are_gathered_as_long_form_is(read):
    later = timedelta(seconds=2)
    wide = [line for t, a, b in ROWS for line in (f"{t},{a},", f"{t + later},,{b}")]
    long = [line for t, a, b in ROWS for line in (f"{t},a,{a}", f"{t + later},b,{b}")]
    found = read("time,a,b", wide).chunk
    assert_array_equal(found.values[1::2], VALUES)
    assert_array_equal(found.values, read("time,tag,value", long).chunk.values)
    assert np.isnan(read("time,a,b", wide, layout="wide").chunk.values).mean() == 0.5


def test_a_duty_pump_and_its_standby_are_not_two_loggers(read):
    assert not read(
        "time,a,b", [f"{t},{a}," if t.minute < 30 else f"{t},,{b}" for t, a, b in ROWS]
    ).is_long


@pytest.mark.parametrize(
    ("header", "options"),
    [
        ("VarName;TimeString;VarValue;Validity;Time_ms", {}),
        ("Messstelle;Zeit;Größe;Validity;Time_ms", {"layout": "long"}),
        ("点;时刻;值;好;毫秒", {"tag_column": "点", "value_column": "值"}),
    ],
)
def test_long_form_under_other_names(read, header, options):
    lines = [
        f"{tag};{t:%d.%m.%Y %H:%M:%S};{str(v).replace('.', ',')};{int(t != TIMES[9])};{at}694,4"
        for at, (t, *both) in enumerate(ROWS, 45304000)
        for tag, v in zip("ab", both, strict=True)
    ]
    expected = VALUES.copy()
    if "Validity" in header:
        expected[9] = np.nan
    assert_array_equal(read(header, lines, **options).chunk.values, expected)
    if options.get("layout"):
        with pytest.raises(InputError, match="--tag-column and --value-column"):
            read(header, lines)


@pytest.mark.parametrize(
    "text",
    ["2024-01-31 24:00:00", "2024-01-31T24:00Z", "31.01.2024 24:00", "2024-01-31 24:00:00.000"],
)
def test_the_end_of_a_day_is_the_next_midnight(read, text):
    assert parse_time(text) == np.datetime64("2024-02-01")
    table = read("time,a", [f"{text.replace('24:', '23:')},1", f"{text},2"])
    assert table.chunk.time[1] == np.datetime64("2024-02-01")
    with pytest.raises(InputError):
        parse_time(text.replace("24:00", "24:10"))


@pytest.mark.parametrize("zone", ["Z", "+00:00", ""])
@pytest.mark.parametrize("late", [1, 40])
def test_a_late_reading_on_an_autumn_night_is_no_change_of_the_clocks(read, zone, late):
    order = [*range(10), *range(11, 11 + late), 10, *range(11 + late, 60)]
    lines = [f"2024-10-08T01:{at:02}:00{zone},a,{VALUES[at, 0]}" for at in order]
    lines += [f"2024-10-08T01:{at:02}:00{zone},b,{VALUES[at, 1]}" for at in range(60)]
    assert_array_equal(read("time,tag,value", lines).chunk.values, VALUES)


@pytest.mark.parametrize(
    ("zone", "minutes"), [("", [*range(60)] * 2), ("Z", sorted([*range(60)] * 2))]
)
def test_only_a_local_clock_goes_through_an_hour_twice(read, zone, minutes):
    lines = [f"2024-10-27T02:{at % 60:02}:00{zone},a,{at}" for at in range(120)]
    assert pl.Series(read("time,tag,value", lines).chunk.time).dt.minute().to_list() == minutes


@pytest.mark.parametrize(
    ("cell", "refused"), [("XFD1048576", True), ("XFD2000", True), ("Z900", False)]
)
def test_a_stray_cell_far_out_is_refused_before_it_is_loaded(tmp_path, cell, refused):
    with xlsxwriter.Workbook(path := tmp_path / "book.xlsx") as book:
        sheet = book.add_worksheet()
        for at, row in enumerate([("a", "b"), *VALUES.tolist()]):
            sheet.write_row(at, 0, row)
        sheet.write(cell, "x")
    if refused:
        with pytest.raises(InputError, match=r"123 cells, scattered as far as column XFD"):
            open_table(path)
    else:
        assert open_table(path).columns == ["a", "b"]


def test_a_tag_that_is_padded_with_nuls_is_the_same_tag(tmp_path):
    rows = "".join(f"2024-01-13 10:{at:02},flow,{at}\n" for at in range(59))
    path = tmp_path / "padded.csv"
    path.write_text(f"time,tag,value\n{rows}2024-01-13 10:59,flow\0,2\n")
    assert open_table(path).columns == ["flow"]
