"""`backtest`, settings in a file, and a file for each asset."""

import tomllib

import polars as pl
import pytest

import shelljax as sj

UNTIL = "--fit-until", "2024-01-14 21:10", "--lead", "6h"
SETTINGS = """
conditions = "lo*"
responses = ["s?"]
ignore = ["s7"]
false-events-per-year = 12
persistence = "2/3"
exclude = ["2024-01-02..2024-01-02"]
missing = [-9999]
noise_floor = {"s*" = 0.001, s1 = 0.002}

[hard_limits]
"s*" = "..80"
s0 = [-5, inf]

[assets."n*"]
mute = ["s2"]
exclude = "2024-01-05..2024-01-05"
"""


@pytest.fixture
def files(fleet, tmp_path, monkeypatch):
    """A file for each of two assets, with faults in s2 from 14:00 and in s5 on the 17th."""
    monkeypatch.chdir(tmp_path)
    history = pl.read_csv(fleet.model.parent / "history.csv", try_parse_dates=True)
    both = pl.concat([history, fleet.rows], how="vertical_relaxed")
    for name, own in zip(("north", "south"), both.partition_by("unit"), strict=True):
        own.drop("unit").write_csv(f"{name}.csv")
        own.drop("unit")[:2000].write_csv(f"{name} 2024.csv")
    (tmp_path / "log.csv").write_text(
        "asset;time;channels;note\n"
        "south;16.01.2024 12:00;s2;<b>missed</b>\n"
        "north;15.01.2024 17:00;s2,s3;=found\n"
        "north;03.01.2024 12:00;;in the history\n"
    )
    (tmp_path / "plant.toml").write_text(SETTINGS)
    return "north.csv", "south.csv"


def test_the_command_writes_a_line_for_each_later_failure(cli, files, tmp_path):
    words = "backtest", *files, "--failures", "log.csv", *UNTIL, "--conditions", "load"
    said = cli(*words, "-o", "out.csv", "--report", "page.html").stdout
    lines = pl.read_csv("out.csv").select(
        "time", "found", "lead_days", "priority", "channel", "note"
    )
    assert lines.rows() == [
        ("2024-01-15T17:00:00", True, 0.125, "advisory", "s2", "'=found"),
        ("2024-01-16T12:00:00", False, None, None, None, "<b>missed</b>"),
    ]
    assert "3.0 h ahead: advisory on s2" in said
    assert "By chance" in said
    assert "&lt;b&gt;missed" in (page := (tmp_path / "page.html").read_text(encoding="utf-8"))
    assert "<b>missed" not in page

    frames = {name[:-4]: pl.read_csv(name, try_parse_dates=True) for name in files}
    x, y, time = (
        {n: f.select(part) for n, f in frames.items()} for part in ("load", "^s\\d+$", "stamp")
    )
    time = {name: frame.to_series() for name, frame in time.items()}
    same = sj.backtest(sj.Fleet(), x, y, "log.csv", fit_until=UNTIL[1], lead="6h", time=time)
    assert pl.read_csv("out.csv")["chance"].to_list() == same.failures["chance"].to_list()


def test_settings_are_compared_side_by_side(cli, files, tmp_path):
    (tmp_path / "plain.toml").write_text('conditions = ["load"]')
    both = "--config", "plant.toml", "--config", "plain.toml"
    result = cli("backtest", *files, "--failures", "log.csv", *UNTIL, *both, "-o", "out.csv")
    assert pl.read_csv("out.csv").select("config", "found").rows()[:2] == [
        ("plant", False),
        ("plain", True),
    ]
    assert result.stdout.split("\n")[0].split() == ["Failure", "Asset", "Note", "plant", "plain"]
    assert result.stderr.count("north.csv") == 1


def test_later_rows_of_a_file_do_not_reach_the_fit(cli, files, monkeypatch):
    fits, fit = [], sj.Fleet.fit_chunks
    monkeypatch.setattr(sj.Fleet, "fit_chunks", lambda *a: fits.append(repr(fit(*a).summary())))
    rows = pl.read_csv("north.csv")
    for factor in (1, -50):
        pl.concat([rows[:2000], rows[2000:].with_columns(pl.col(pl.Float64) * factor)]).write_csv(
            "a.csv"
        )
        cli("backtest", "a.csv", *UNTIL, "--conditions", "load")
    assert fits[0] == fits[1]
    assert "rows=2000," in fits[0]


def test_a_model_prints_settings_that_fit_it_again(cli, files, tmp_path):
    history = "north 2024.csv", "south 2024.csv"
    said = cli("fit", *history, "--config", "plant.toml", "--event-gap", 7, "-o", "a.shell").stdout
    assert said.count("Last 40 %") == 2
    model = sj.load("a.shell")
    assert (model.assets, model.conditions) == (("north 2024", "south 2024"), ("load",))
    assert "s7" not in model.channels
    assert [one.rows for one in model.summary().values()] == [2000 - 2 * 144, 2000 - 144]
    options = model.options
    assert (options["mute"], options["persistence"]) == (("north 2024:s2",), (2, 3))
    assert (options["noise_floor"]["s0"], options["noise_floor"]["s1"]) == (0.001, 0.002)
    assert (options["hard_limits"], options["event_gap"]) == (
        {"s*": (None, 80), "s0": (-5, None)},
        7,
    )

    (tmp_path / "own.toml").write_text(text := cli("info", "a.shell", "--config").stdout)
    assert tomllib.loads(text)["asset"] == "filename"
    cli("fit", *history, "--config", "own.toml", "-o", "b.shell")
    assert sj.load("b.shell").options == options
    assert repr(sj.load("b.shell").summary()) == repr(model.summary())


def test_new_files_are_matched_to_assets_by_their_names(cli, files):
    cli("fit", *files, "--conditions", "load", "--exclude", "2024-01-15..", "-o", "a.shell")
    cli("score", "a.shell", "south 2024.csv", "-o", "scores.csv")
    assert pl.read_csv("scores.csv")["asset"].unique().to_list() == ["south"]


@pytest.mark.parametrize("more", [("north 2024.csv",), ("south.csv", "--asset", "none")])
def test_overlapping_exports_of_one_machine_stay_one_machine(cli, files, more):
    cli("fit", "north.csv", *more, "--conditions", "load", "-o", "a.shell")
    assert isinstance(sj.load("a.shell"), sj.Monitor)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("conditons = ['load']", "Did you mean 'conditions'"),
        ("conditions = [", "is not TOML"),
        ("conditions = [['load']]", "must be text or a list"),
        ("responses = 'z*'", "matches no"),
        ("false_alarm_rate = 7", "bad.toml: false_alarm_rate must be"),
        ("header_row = 'two'", "a whole number"),
        ("[assets.north]\nreach = 1", "table of exclude and mute"),
        ("hard_limits = {s1 = 'high'}", "oil_temp=..85"),
    ],
)
def test_bad_settings_are_refused_by_name(cli, files, tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    assert message in cli("fit", files[0], "--config", "bad.toml", "-o", "a", code=2).stderr


@pytest.mark.parametrize(
    ("log", "words", "message"),
    [
        ("time,note\n2024-01-15 17:00,a\n2024-01-16 12:00,b\nlast week,c\n", (), "'last week'"),
        ("part,cost\nfan,3\n", (), "No column holds times"),
        ("time\n2024-01-15 17:00\n", ("--time", "none"), "needs the rows' times"),
        ("time\n2024-01-15 17:00\n", ("--fit-until", "2020-01-01"), "No row lies up to"),
        ("time\n2024-01-15 17:00\n", ("-o", "log.csv"), "also an input"),
    ],
)
def test_a_bad_backtest_is_refused(cli, files, tmp_path, log, words, message):
    (tmp_path / "log.csv").write_text(log)
    refused = cli("backtest", files[0], "--failures", "log.csv", *UNTIL, *words, code=2)
    assert message in refused.stderr
