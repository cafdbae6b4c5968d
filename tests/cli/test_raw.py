"""A raw export, with modes, a counter, a heading and a stuck sensor, through every command."""

import json

import numpy as np
import polars as pl
import pytest


@pytest.fixture(scope="module")
def raw(draw):
    (x, y), rng = draw(2400), np.random.default_rng(0)
    mode = np.arange(2400) // 23 % 3
    y += rng.normal(size=(3, 8))[mode]
    y[:, 6], y[:, 7] = 5 * rng.normal(size=2400) % 360, np.cumsum(x[:, 0] + rng.random(2400))
    y[700:800, 2] += 3
    y[2200:, 0] = y[2199, 0]
    state = np.array(["pump", "turbine", "idle"], object)[mode]
    state[2100] = "brake"
    time = np.datetime64("2024-01-01", "us") + np.arange(2400) * np.timedelta64(1, "h")
    channels = {f"s{at}": column for at, column in enumerate(y.T)}
    return pl.DataFrame({"time": time, "load": x[:, 0], "state": state.tolist(), **channels})


@pytest.mark.parametrize("layout", ["wide", "long", "shuffled"])
def test_a_raw_export(cli, raw, tmp_path, layout):
    data, model, scores, events = (tmp_path / name for name in ("d.csv", "m", "s.csv", "e.csv"))
    frame = raw.sample(fraction=1, shuffle=True, seed=0) if layout == "shuffled" else raw
    if layout == "long":
        text = raw.with_columns(pl.exclude("time").cast(pl.String))
        text.unpivot(index="time", variable_name="tag").write_csv(data)
    else:
        frame.write_csv(data)
    start = raw["time"][2000].isoformat()
    words = "--conditions", "load,state", "--angles", "S6", "--exclude", f"{start}.."
    cli("fit", data, *words, "-o", model)
    shown = cli("info", model).stdout
    for told in ("Modes        'state': '", "Angles       's6'", "'s7', watched"):
        assert told in shown
    assert "'s2' faulty (2024-01-30" in shown

    words = "--exclude", f"..{raw['time'][1999].isoformat()}", "--report", tmp_path / "r.html"
    scored = cli("score", model, data, *words, "-o", scores, "--events", events)
    assert "never had 'state' at 'brake'" in scored.stderr
    assert "s0 stuck at" in scored.stdout
    assert "watched as rates" in (tmp_path / "r.html").read_text(encoding="utf-8")
    table = pl.read_csv(scores, try_parse_dates=True)
    assert table["time"].equals(frame.filter(pl.col("time") >= raw["time"][2000])["time"])
    assert table["alarm"].mean() < 0.02
    assert pl.read_csv(events).filter(kind="stuck")["channel_1"].to_list() == ["s0"]

    lines = ""
    for rows in (raw[2000:2203], raw[2150:]):
        lines += cli("watch", model, "--state", tmp_path / "w", input=rows.write_csv()).stdout
    watched = [json.loads(line)["status"] for line in lines.splitlines()]
    assert watched == table.sort("time")["status"].to_list()
    assert "s0 (stuck)" in cli("info", tmp_path / "w").stdout
