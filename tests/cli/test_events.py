import re

import polars as pl

from shelljax.cli import events
from tests.report import made


def test_open_events_come_first_and_the_rest_by_size_and_length(capsys):
    spikes = [made.event(row, severity=row) for row in range(10, 16)]
    found = [*spikes, made.event(100, 299), made.event(200, 203, open=True)]
    events.show_worst(found)
    lines = [line for line in capsys.readouterr().out.splitlines() if line]
    assert [line.split()[0] for line in lines] == [
        *("Events:", "Open", "Event", "200"),
        *("Closed:", "Event", "100", "15", "14", "13", "12"),
    ]
    assert lines[3].endswith("y0 +4.00 (healthy ±1.00)")
    assert events.frame(found, fleet=False)["rank"].to_list() == [7, 6, 5, 4, 3, 2, 1, 8]


def test_an_event_has_one_number_and_one_rank_in_the_terminal_the_file_and_the_page(
    cli, plant, tmp_path
):
    file, page = tmp_path / "events.csv", tmp_path / "report.html"
    shown = cli("score", plant.model, plant.new, "--events", file, "--report", page).stdout
    written = pl.read_csv(file, schema_overrides={"id": pl.String}).sort("rank")
    table = page.read_text(encoding="utf-8").partition('<table id="events">')[2]
    assert re.findall(r'data-label="Event">.*?<bdi>(\d+)', table) == written["id"].to_list()
    printed = re.findall(r"^(\d+) +\d{4}-.*× +(\w+) (\S+)", shown, re.M)
    assert len(printed) >= 2
    ordered = written.sort("open", descending=True, maintain_order=True)
    for (number, channel, figure), row in zip(printed, ordered.iter_rows(named=True), strict=True):
        assert (number, channel) == (row["id"], row["channel_1"])
        assert abs(float(figure) - row["departure_1"]) < 0.01
        assert figure in table
