import polars as pl
import pytest

import shelljax as sj


def test_fit_names_columns_and_remembers_how_it_read(plant):
    model = sj.load(plant.model)
    assert model.conditions == ("load",)
    assert model.channels == tuple(f"s{at}" for at in range(8))
    assert model.metadata["reading"] == {"time": "stamp", "missing": ["-9999"]}
    assert str(model.summary()) in plant.fitted.stdout
    assert "time 'stamp'" in plant.fitted.stderr


@pytest.mark.parametrize(
    ("timed", "periods", "left_out"),
    [
        (True, ["2024-01-02..2024-01-03", "..2024-01-01 00:50"], 2 * 144 + 6),
        (True, ["20240102..20240103", "1704412800..1704499200"], 2 * 144 + 145),
        (False, ["990..1009", "1990.."], 30),
    ],
)
def test_exclude_and_options_over_two_files(cli, plant, tmp_path, timed, periods, left_out):
    frame = pl.read_csv(plant.history).with_columns(counter=pl.int_range(2000), note=pl.lit("ok"))
    frame = frame if timed else frame.drop("stamp")
    frame[:1000].write_csv(tmp_path / "a.csv")
    frame[1000:].write_csv(tmp_path / "b.csv")
    words = [
        "--conditions",
        "load",
        "--ignore",
        "counter,note" + ",stamp" * timed,
        "--persistence",
        "3/5",
    ]
    words += [f"--exclude={period}" for period in periods]
    cli("fit", tmp_path / "a.csv", tmp_path / "b.csv", *words, "-o", tmp_path / "m")
    model = sj.load(tmp_path / "m")
    assert model.summary().rows == 2000 - left_out
    assert model.options["persistence"] == (3, 5)
    assert "counter" not in model.channels


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["--conditions", "laod"], "Did you mean 'load'?"),
        (["--conditions", "load", "--responses", "load,s1"], "more than one"),
        (["--ignore", "laod"], "Did you mean 'load'?"),
        (["--persistence", "often"], "3/5"),
        (["--off-below", "5"], "power=5"),
        (["--false-alarm-rate", "2"], "must be a number"),
        (["--exclude", "2024-01-02"], "START..END"),
        (["--exclude", "2024-02-02..2024-01-01"], "ends before"),
        (["--method", "magic"], "magic"),
    ],
)
def test_bad_input_is_one_line(cli, plant, tmp_path, words, message):
    result = cli("fit", plant.history, *words, "-o", tmp_path / "m", code=2)
    assert message in result.stderr.splitlines()[-1]
    assert not result.stdout
    assert not list(tmp_path.iterdir())


def test_model_never_replaces_data(cli, plant, tmp_path):
    (tmp_path / "link").symlink_to(plant.history)
    assert "an input" in cli("fit", plant.history, "-o", tmp_path / "link", code=2).stderr
    assert "looks like data" in cli("fit", "-o", plant.new, plant.history, code=2).stderr
    assert "Cannot write" in cli("fit", plant.history, "-o", tmp_path / "no" / "m", code=2).stderr


def test_names_stay_text(cli, fleet):
    assert sj.load(fleet.model).assets == tuple(fleet.names)
    for shown in (fleet.fitted.stdout, cli("info", fleet.model).stdout):
        assert r"[red]south\x1b[2J" in shown
        assert "\x1b" not in shown
