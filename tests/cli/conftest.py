"""One simulated plant, as files and as models that the command line fitted."""

from types import SimpleNamespace

import numpy as np
import polars as pl
import pytest
from typer.testing import CliRunner

from shelljax import simulate
from shelljax.cli import app


def _invoke(*words, code=0, input=None):
    result = CliRunner().invoke(app, list(map(str, words)), input=input, catch_exceptions=False)
    assert result.exit_code == code, result.output
    return result


def _frame(unit):
    run = simulate.machine(2600, seed=unit, unit=unit)
    run = run.with_fault(simulate.Fault(start=2100, stop=2130, size=12, channels=[2]))
    run = run.with_fault(simulate.Fault(start=2400, stop=2410, size=-12, channels=[5]))
    minutes = 10 * np.arange(2600)
    minutes[2300:] -= 60  # The clocks go back.
    minutes[2201:2204] = minutes[2200]
    time = np.datetime64("2024-01-01", "us") + minutes.astype("timedelta64[m]")
    channels = {f"s{at}": column for at, column in enumerate(run.responses.T)}
    return pl.DataFrame({"stamp": time, "load": run.conditions[:, 0], **channels})


@pytest.fixture(scope="session")
def cli():
    return _invoke


@pytest.fixture(scope="session")
def plant(tmp_path_factory):
    folder, frame = tmp_path_factory.mktemp("plant"), _frame(0)
    history, new, model = (folder / name for name in ("history.csv", "new.csv", "pump.shell"))
    frame[:2000].write_csv(history)
    frame[2000:].write_csv(new)
    fitted = _invoke("fit", history, "--conditions", "LOAD", "--missing", "-9999", "-o", model)
    return SimpleNamespace(history=history, new=new, model=model, rows=frame[2000:], fitted=fitted)


@pytest.fixture(scope="session")
def fleet(tmp_path_factory):
    folder, names = tmp_path_factory.mktemp("fleet"), ["north", "[red]south\x1b[2J"]
    frames = [_frame(at).with_columns(unit=pl.lit(name)) for at, name in enumerate(names)]
    both = pl.concat(frame.with_row_index() for frame in frames)
    both = both.sort("index", maintain_order=True).drop("index")
    history, model = folder / "history.csv", folder / "fleet.shell"
    both[:4000].write_csv(history)
    fitted = _invoke("fit", history, "--conditions", "load", "--asset", "unit", "-o", model)
    return SimpleNamespace(model=model, names=names, rows=both[4000:], fitted=fitted)
