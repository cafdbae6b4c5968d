"""A raw wind farm, from its file to a report: `python -m bench.wind_farm --data DIR --out DIR`."""

import argparse
import subprocess
import sys
from pathlib import Path

import polars as pl

from bench.harness import header, line

_FIT = (
    "--asset Wind_turbine_name --conditions Ws_avg,Ot_avg,Wa_avg --responses P_avg,Ba_avg "
    "--angles Wa_avg --off-below P_avg=1 --false-events-per-year 12 --exclude 2015-01-01.."
)


def main(data, out):
    out.mkdir(parents=True, exist_ok=True)
    file, model, events = data / "haute_borne" / "scada.csv.gz", out / "farm.shell", out / "e.csv"
    outputs = "--events", events, "--report", out / "report.html"
    for words in (
        ("fit", file, *_FIT.split(), "-o", model),
        ("score", model, file, "--exclude", "..2014-12-31", *outputs),
    ):
        subprocess.run([sys.executable, "-m", "shelljax", *words], check=True)
    found = pl.read_csv(events).group_by("asset").agg(pl.len(), (pl.col("kind") == "stuck").sum())
    header("Raw wind farm", "Events in 2015", "Of stuck sensors")
    for cells in found.sort("asset").iter_rows():
        line(*cells)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True)
    parser.add_argument("--out", type=Path, required=True)
    main(**vars(parser.parse_args()))
