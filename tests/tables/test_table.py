import gzip
import subprocess
import sys
from datetime import datetime, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xlsxwriter
from numpy.testing import assert_array_equal
from pyarrow import parquet

from shelljax.errors import DataWarning, InputError
from shelljax.tables import ReadOptions, long, open_table
from shelljax.tables.files import decode

pytestmark = pytest.mark.filterwarnings("error::shelljax.errors.DataWarning")

TIMES = [datetime(2024, 1, 11) + timedelta(hours=6 * i) for i in range(40)]
VALUES = np.random.default_rng(0).normal(0, 2000, (40, 2)).round(2)
NAMES = ["T °C", "flow"]


def text(sep=",", number=str, time=str, header=None):
    rows = [sep.join([time(t), *map(number, v)]) for t, v in zip(TIMES, VALUES, strict=True)]
    return "\n".join([header or sep.join(["time", *NAMES]), *rows]) + "\n"


def german(value):
    return f"{value:,}".translate(str.maketrans(",.", ".,"))


@pytest.fixture(params=[1 << 22, 300], ids=["whole", "blocks"])
def read(request, tmp_path, monkeypatch):
    monkeypatch.setattr(decode, "BLOCK_BYTES", request.param)
    monkeypatch.setattr(long, "_PART_ROWS", min(request.param // 30, long._PART_ROWS))

    def read(content, **options):
        path = tmp_path / "table [1]"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        table = open_table(path, ReadOptions(**options))
        chunks = list(table.chunks(table.columns))
        for field in ("values", "time", "asset", "row"):
            parts = [getattr(chunk, field) for chunk in chunks]
            setattr(table, field, None if parts[0] is None else np.concatenate(parts))
        return table

    return read


def assert_clean(table, names=NAMES):
    assert table.columns == names
    assert_array_equal(table.values, VALUES)
    assert_array_equal(table.time, np.array(TIMES, "datetime64[us]"))


FORMS = {
    **{e: text().encode(e) for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(text().encode("utf-16")),
    "crlf": text().replace("\n", "\r\n"),
    "cr": text().replace("\n", "\r"),
    "empty rows": text().replace("\n", "\n\n,,\n  \n"),
    "spaces": text(" , "),
    "quoted after spaces": text(", ", lambda v: f'"{v:,}"'),
    "trailing separator": text().replace("\n", ",\n"),
    "tab": text("\t"),
    "aligned": text("   "),
    "space": text(" ", header='time "T °C" flow'),
    "decimal comma": text(";", lambda v: str(v).replace(".", ",")),
    "grouped german": text(";", german),
    "grouped": text(",", lambda v: f'"{v:,}"'),
    "grouped by spaces": text("\t", lambda v: german(v).replace(".", "\u00a0")),
    "sep line": "sep=;\n" + text(";"),
    "title": "Pump 3, north hall\nExported,2024-02-01\nInterval,60,\n\n" + text(),
    "comments": '# a 3" pipe\n# one, two, three\n' + text() + "# done\n",
    "commented header": "# log\n# " + text(),
    "units": text(header="time,T °C,flow\n,degC,m3/h"),
    "dashes for units": text(header="time,T °C,flow\n,-,-"),
    "nameless time": text(header=",T °C,flow"),
    "row index": "".join(f"{i or ''},{row}\n" for i, row in enumerate(text().splitlines())),
    "repeated header": text().replace("\n2024-01-15 00", "\ntime,T °C,flow\n2024-01-15 00"),
    "totals": text() + "Total,1.5,2.5\n",
    "stray byte": b"# caf\xe9\n" + text().encode(),
    "full-width": text(number=lambda v: "".join(chr(ord(c) + 0xFEE0) for c in str(v))),
    "accounting": text(number=lambda v: f"({-v})" if v < 0 else str(v)),
    "trailing minus": text(number=lambda v: f"{-v}-" if v < 0 else str(v)),
    "aligned AM/PM": text("  ", time=lambda t: f"{t:%m/%d/%Y %I:%M %p}"),
    "footer": text() + "End of report\n",
    "date and clock": text(time=lambda t: f"{t:%d.%m.%Y,%H:%M}", header="Date,Time,T °C,flow"),
    "bare midnight": text(time=lambda t: str(t).removesuffix(" 00:00:00")),
    "offset": text(time=lambda t: f"{t + timedelta(hours=2):%Y-%m-%dT%H:%M:%S}+02:00"),
    "excel": text(time=lambda t: str((t - datetime(1899, 12, 30)) / timedelta(days=1))),
    "epoch-s": text(time=lambda t: str((t - datetime(1970, 1, 1)) // timedelta(seconds=1))),
    "epoch-ms": text(time=lambda t: str((t - datetime(1970, 1, 1)) // timedelta(milliseconds=1))),
    **{
        pattern: text(";", time=lambda t, pattern=pattern: t.strftime(pattern))
        for pattern in (
            "%Y-%m-%dT%H:%M:%S.%fZ",
            "%Y-%m-%d %H:%M:%S,000",
            "%d/%m/%y %H",
            "%m/%d/%Y %I:%M:%S %p",
            "%d-%b-%y %H:%M:%S",
            "%B %d, %Y %I:%M %p",
            "%Y%m%d%H%M%S",
        )
    },
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_reads_as_the_clean_file(read, form):
    assert_clean(read(FORMS[form]))


def test_names(read):
    assert_clean(read(text(header='time,"a, b",^c.*$')), ["a, b", "[^c.*$]"])
    assert_clean(read(text(header="time,101,102")), ["101", "102"])
    assert_clean(read(text().split("\n", 1)[1]), ["c2", "c3"])
    assert_clean(read("time,x,y\n" + text(), header_row=2))
    assert read("1,2\n3,4\n", header_row=1).columns == ["1", "2"]
    assert read("x\n1,5\n2,25\n").values.tolist() == [[1.5], [2.25]]
    with pytest.warns(DataWarning, match="share a name"):
        assert read("a,a\n1,2\n").columns == ["a", "a (2)"]


def test_a_text_column_beside_a_value_is_not_long_form(read):
    assert read("time,value,note\n2024-01-01,1,\n2024-01-02,2,loud\n").columns == ["value"]


def test_find(read):
    table = read("Flow,note\n1,fine\n2,loud\n")
    assert table.find(" flow ") == "Flow"
    with pytest.raises(InputError, match="Did you mean 'Flow'"):
        table.find("flwo")
    with pytest.raises(InputError, match="text column"):
        table.find("note")


def test_late_text_and_late_numbers_warn_once(read):
    rows = ["1.5,Bad Input"] * 2500 + ["[-11059] No Good Data For Calculation,2", "#N/A,3"]
    with pytest.warns(DataWarning, match="'b' 2,500, 'a' 2") as caught:
        table = read("a,b\n" + "\n".join(rows))
        list(table.chunks(["a"]))
    assert len(caught) == 1
    assert_array_equal(table.values[-3:], [[1.5, np.nan], [np.nan, 2], [np.nan, 3]])


def test_text_with_spaces_in_a_white_space_table(read):
    with pytest.warns(DataWarning, match="I/O Timeout"):
        table = read("a b\n1 2\nI/O Timeout 4\n5 6\n")
    assert_array_equal(table.values, [[1, 2], [np.nan, 4], [5, 6]])


def test_sentinels(read):
    with pytest.warns(DataWarning, match="-9999 in 'a'.*--missing"):
        read("a\n1\n-9999\n")
    table = read("a\n1\n-9999.0\nkaput\n", missing=["-9999", "kaput"])
    assert_array_equal(table.values[:, 0], [1, np.nan, np.nan])


@pytest.mark.parametrize(
    ("content", "flag", "options", "first"),
    [
        ("time,a\n01/02/2024,1\n", "--time-format", {"time_format": "day-first"}, 1),
        ("time,a\n2024 day 32,1\n", "--time-format", {"time_format": "%Y day %j"}, 1),
        ("a;b\n1,234;5\n", "--decimal", {"decimal": ","}, 1.234),
        ("a;b\n1.234;5\n", "--decimal", {"decimal": ","}, 1234),
        ("давление,b\n1,2\n".encode("cp1251"), "--encoding", {"encoding": "cp1251"}, 1),
        ("time,tag,x\n2024-01-01,a,3\n", "--layout", {"layout": "long"}, 3),
    ],
)
def test_ambiguity_names_the_flag_that_settles_it(read, content, flag, options, first):
    with pytest.raises(InputError, match=flag):
        read(content)
    assert read(content, **options).values[0, 0] == first


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "No rows"),
        (bytes(range(256)), "not a table"),
        (gzip.compress(text().encode())[:-30], "cut short"),
        (b"PAR1\x15\x00 and no more", "Parquet"),
        (b"PK\x03\x04 and no more", "workbook"),
        ("a,b\n1,2\n1,2\n1,2,5\n", "Line 4 has 3 cells"),
        ('a,b\n1,2\n1,"2\n3,4\n5,6\n', "quote on line 3"),
        ("a,b\n1,5,2,5\n3,5,4,5\n", "2 names and the rows have 4"),
        ("1" * (1 << 21), "longer than the limit"),
        ("1.5," * 10_001, "limit is 10,000"),
    ],
    ids=range(11),
)
def test_refusals(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


AUTUMN = [f"2024-10-27 0{hour}:{m:02}" for hour in (1, 2, 2, 3) for m in (0, 20, 40)]


@pytest.mark.parametrize("step", [1, -1])
@pytest.mark.parametrize("interleaved", [False, True])
def test_assets_and_a_repeated_hour_keep_their_order(read, step, interleaved):
    rows = [(asset, i) for asset in ("07", "#2") for i in range(12)]
    rows = (sorted(rows, key=lambda row: row[1]) if interleaved else rows)[::step]
    table = read("u,time,x\n" + "".join(f"{a},{AUTUMN[i]},{i}\n" for a, i in rows), asset="U")
    assert table.newest_first == (step < 0)
    assert table.row.tolist() == list(range(24))[::step]
    for asset in ("07", "#2"):
        assert table.values[table.asset == asset, 0].tolist() == list(range(12))


def test_names_that_start_with_a_number_sign_are_no_comments(read):
    assets = ["north", "#2 pump", "#3B", "#4"]
    rows = "".join(f"{asset},2024-01-01,1\n#1.5,2\n# 2 pumps\n" for asset in assets)
    assert read("u,time,x\n" + rows, asset="u").asset.tolist() == assets
    table = read("tag,time,value\n#1 bearing,2024-01-01,1\nflow,2024-01-01,2\n")
    assert table.columns == ["#1 bearing", "flow"]


def test_disorder_and_unreadable_times_are_kept_and_reported(read):
    with pytest.warns(DataWarning) as caught:
        table = read("time,x\n2024-01-02,0\n2024-01-03,1\nsoon,2\n2024-01-01,3\n")
    assert table.values[:, 0].tolist() == table.row.tolist() == [3, 0, 1, 2]
    assert np.isnat(table.time).tolist() == [False, False, False, True]
    assert len(caught) == 2


def test_shuffled_rows_come_by_time(read):
    header, *lines = text().splitlines()
    order = np.random.default_rng(0).permutation(40)
    with pytest.warns(DataWarning, match="taken by time"):
        table = read("\n".join([header, *np.array(lines)[order]]))
    assert_clean(table)
    assert_array_equal(order[table.row], np.arange(40))


@pytest.mark.parametrize(
    ("summer", "winter", "first"), [("CEST", "CET", 0), ("EDT", "EST", 6), ("CDT", "CST", 1)]
)
def test_the_names_of_zones_tell_a_repeated_hour_apart(read, summer, winter, first):
    table = read(f"time,x\n2024-10-27 02:00 {summer},1\n2024-10-27 02:00 {winter},2\n")
    assert table.time.tolist() == [datetime(2024, 10, 27, first + hour) for hour in (0, 1)]


@pytest.mark.parametrize("form", ["12 Sept 2024", "Sept. 12, 2024", "12-SEPT-24 00:00"])
def test_sept_is_september(read, form):
    assert read(f'time,x\n"{form}",1\n').time.tolist() == [datetime(2024, 9, 12)]


def test_names_match_whatever_parts_their_words(read):
    table = read("Gate Opening Pct,a_b,a b,T+,T1.2\n1,2,3,4,5\n")
    with pytest.warns(DataWarning, match="'Gate Opening Pct' is taken for 'gate_opening_pct'"):
        assert table.find("gate_opening_pct") == "Gate Opening Pct"
    for name, message in (("a-b", "any of"), ("T-", "no column"), ("T1 2", "no column")):
        with pytest.raises(InputError, match=message):
            table.find(name)


@pytest.mark.parametrize("zone", ["+05:30", "-0330", "Asia/Tokyo"])
def test_parquet_with_any_zone_an_index_and_an_extension(read, tmp_path, zone):
    frame = pa.table(
        {
            "at": pa.array(TIMES, pa.timestamp("ms", zone)),
            **dict(zip(NAMES, VALUES.T, strict=True)),
            "month": pa.array(pd.period_range("2024", periods=40, freq="M")),
            "__index_level_0__": np.arange(0, 80, 2),
        }
    )
    parquet.write_table(frame, tmp_path / "p")
    assert_clean(read((tmp_path / "p").read_bytes()))


@pytest.mark.parametrize("system", [False, True], ids=["1900", "1904"])
@pytest.mark.parametrize("dated", [True, False])
def test_workbooks_with_a_clock_column(read, tmp_path, system, dated):
    with xlsxwriter.Workbook(tmp_path / "w", {"date_1904": system}) as book:
        sheet, forms = book.add_worksheet(), ("yyyy-mm-dd", "hh:mm")
        day, hour = (book.add_format({"num_format": form}) for form in forms)
        sheet.write_row(0, 0, ["date" if dated else "y", "time", "x"])
        for i, time in enumerate(TIMES[:4], 1):
            sheet.write(i, 0, *((time.date(), day) if dated else (i,)))
            sheet.write_datetime(i, 1, time.time(), hour)
            sheet.write(i, 2, i)
    origin = TIMES[0] if dated else datetime(1970, 1, 1)
    expected = [origin + (time - TIMES[0]) for time in TIMES[:4]]
    assert read((tmp_path / "w").read_bytes()).time.tolist() == expected


@pytest.mark.parametrize("step", [1, -1])
def test_long_form(read, step):
    rows = [
        f"{n},{t},{VALUES[i, j]},Good" for j, n in enumerate(NAMES) for i, t in enumerate(TIMES)
    ]
    table = read("Tag,Time,Value,Quality\n" + "\n".join(rows[::step]))
    table.values, table.columns = table.values[:, ::step], table.columns[::step]
    assert_clean(table)
    rows = [f"{tag},{time},{i}" for tag in "ab" for i, time in enumerate(AUTUMN)]
    table = read("tag,time,value\n" + "\n".join(rows[::step]))
    assert table.values.tolist() == [[i, i] for i in range(12)]


def test_long_form_fills_up_to_the_limit_but_not_over_bad_readings(read):
    rows = [f"a,{t},{i},Good" for i, t in enumerate(TIMES[:7])]
    rows += [f"b,{TIMES[0]},5,Good", f"b,{TIMES[4]},6,Good", f"b,{TIMES[5]},7,Bad"]
    with pytest.warns(DataWarning, match="--fill-limit"):
        table = read("tag,time,value,quality\n" + "\n".join(rows), fill_limit=2)
    assert_array_equal(table.values[:, 1], [5, 5, 5, np.nan, 6, np.nan, np.nan])


def test_long_form_tags_ignore_case_and_need_a_time(read):
    with pytest.warns(DataWarning, match="no readable time"):
        table = read("tag,time,value\nFlow,2024-01-01,1\nFLOW,2024-01-02,2\nTotal,,3\n")
    assert (table.columns, table.values.tolist()) == (["Flow"], [[1], [2]])


def test_parquet(read, tmp_path):
    frame = pl.DataFrame({"at": TIMES, NAMES[0]: VALUES[:, 0], NAMES[1]: VALUES[:, 1]})
    frame.with_columns(note=pl.lit("fine")).reverse().write_parquet(tmp_path / "p")
    assert_clean(read((tmp_path / "p").read_bytes()))


def test_workbook(read, tmp_path):
    with xlsxwriter.Workbook(tmp_path / "w", {"default_date_format": "d/m/yy hh:mm"}) as book:
        sheet = book.add_worksheet("log")
        sheet.write(1, 1, "Pump 3")
        sheet.write_row(3, 1, ["time", *NAMES])
        for i, time in enumerate(TIMES):
            sheet.write_row(4 + i, 1, [time, *VALUES[i]])
        book.add_worksheet("other").write_column(0, 0, ["x", 1.25e-12, "Bad", 1 / 3])
    content = (tmp_path / "w").read_bytes()
    with pytest.raises(InputError, match="--sheet"):
        read(content)
    assert_clean(read(content, sheet="LOG"))
    assert_clean(read(content, sheet=1, header_row=4))
    with pytest.warns(DataWarning, match="Bad"):
        assert_array_equal(read(content, sheet="other").values[:, 0], [1.25e-12, np.nan, 1 / 3])


def test_describe_and_progress(read):
    table, shares = read(FORMS["grouped german"]), []
    assert table.describe() == (
        "separator semicolon, encoding utf-8, header on line 1, decimal comma, time 'time' (iso)"
    )
    list(table.chunks(["flow"], shares.append))
    assert shares == sorted(shares) and shares[-1] == 1


def test_jax_is_not_imported():
    code = "import sys, shelljax.tables; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
