"""The public data sets, split as docs/benchmarks.md describes."""

from dataclasses import dataclass

import numpy as np
import polars as pl
from scipy.io import loadmat


@dataclass
class Stream:
    """One file or engine, scored from a fresh state. Rows may be neither healthy nor faulty."""

    conditions: np.ndarray
    responses: np.ndarray
    healthy: np.ndarray
    faulty: np.ndarray


@dataclass
class Task:
    conditions: np.ndarray
    responses: np.ndarray
    streams: list[Stream]
    noise_floor: float | None = None


@dataclass
class Failure(Task):
    """One run that ends in a failure. `parts` begin the names of the channels of what failed."""

    channels: tuple[str, ...] = ()
    parts: tuple[str, ...] = ()
    hours_a_row: float = 1.0


def _whole(conditions, responses, faulty):
    flags = np.full(len(responses), faulty)
    return Stream(conditions, responses, ~flags, flags)


def tep(data):
    streams = []
    for fault in range(22):
        rows = np.loadtxt(data / "tep" / f"d{fault:02}_te.dat")
        healthy = np.full(len(rows), fault == 0)
        streams.append(Stream(rows[:, :0], rows, healthy, ~healthy & (np.arange(len(rows)) >= 160)))
    history = np.loadtxt(data / "tep" / "d00.dat").T
    return Task(history[:, :0], history, streams)


def cmapss(data):
    table = np.loadtxt(data / "cmapss" / "train_FD002.txt.gz")
    history = table[(table[:, 0] % 2 == 1) & (table[:, 1] <= 50)]
    streams = []
    for unit in np.unique(table[table[:, 0] % 2 == 0, 0]):
        rows = table[table[:, 0] == unit]
        cycle = rows[:, 1]
        streams.append(Stream(rows[:, 2:5], rows[:, 5:], cycle <= 50, cycle > cycle.max() - 60))
    return Task(history[:, 2:5], history[:, 5:], streams)


def batadal(data):
    def read(name):
        table = pl.read_csv(data / "batadal" / name, infer_schema_length=None)
        roles = (table.select(pl.col(f"^[{letters}]_.*$")).to_numpy() for letters in ("SL", "FP"))
        return *roles, table["ATT_FLAG"].to_numpy()

    *history, _ = read("dataset03.csv")
    *test, flag = read("dataset04.csv")
    return Task(*history, [Stream(*test, flag == 0, flag == 1)], noise_floor=0.005)


def hydraulic(data):
    archive = np.load(data / "zema" / "zema_1hz.npz")
    cycles, sensors, profile = (
        archive["X"].astype(float),
        list(archive["sensors"]),
        archive["profile"],
    )
    kept = [not name.startswith("TS") and name not in ("CE", "CP") for name in sensors]
    conditions = cycles[:, sensors.index("TS1")].mean(axis=1, keepdims=True)
    responses = cycles[:, kept].reshape(len(cycles), -1)
    healthy = (profile[:, 1] == 100) & (profile[:, 2] == 0)
    odd = (np.cumsum(healthy) - 1) // 20 % 2 == 1
    streams = [
        _whole(conditions[rows], responses[rows], faulty)
        for rows, faulty in ((healthy & odd, False), (~healthy, True))
    ]
    return Task(conditions[healthy & ~odd], responses[healthy & ~odd], streams)


def turbine_year(data, year):
    table = pl.read_csv(data / "gas_turbine" / f"gt_{year}.csv", infer_schema_length=None)
    conditions = ["AT", "AP", "AH", "TEY"]
    return table.select(conditions).to_numpy(), table.drop(conditions).to_numpy()


def gas_turbine(data):
    conditions, responses = turbine_year(data, 2011)
    odd = np.arange(len(responses)) // 168 % 2 == 1
    rng = np.random.default_rng(0)
    faulty = responses[odd].copy()
    channel = rng.integers(faulty.shape[1], size=len(faulty))
    size = rng.choice([-0.5, 0.5], len(faulty)) * responses[~odd].std(axis=0)[channel]
    faulty[np.arange(len(faulty)), channel] += size
    streams = [
        _whole(conditions[odd], responses[odd], False),
        _whole(conditions[odd], faulty, True),
    ]
    return Task(conditions[~odd], responses[~odd], streams)


def skab(data):
    """One task for each of the 34 runs."""
    conditions = ["Temperature", "Thermocouple"]
    for path in sorted((data / "skab").glob("*/*.csv")):
        table = pl.read_csv(path, separator=";", infer_schema_length=None)
        x = table.select(conditions).to_numpy()
        y = table.drop("datetime", "anomaly", "changepoint", *conditions).to_numpy()
        faulty = table["anomaly"].to_numpy()[400:] == 1
        yield Task(x[:400], y[:400], [Stream(x[400:], y[400:], ~faulty, faulty)])


def _to_failure(table, fitted, healthy, faulty, **more):
    """A run without conditions, fitted on a slice of its rows and scored from there on."""
    y, rest = table.to_numpy().astype(float), slice(fitted.stop, None)
    stream = Stream(y[rest, :0], y[rest], healthy[rest], faulty[rest])
    return Failure(y[fitted, :0], y[fitted], [stream], channels=tuple(table.columns), **more)


def wells(data):
    """One task for each of the 14 events, fitted on the first 60 % of its normal rows."""
    for run in pl.read_parquet(data / "wells" / "wells.parquet").partition_by("run"):
        label = run["class"].to_numpy()
        fitted = slice(0, int(0.6 * np.argmax(label != 0)))
        channels = run.drop("class", "run")
        yield _to_failure(channels, fitted, label == 0, label > 0, hours_a_row=5 / 3600)


def bearings(data):
    """One task for each of the 3 runs. The rig has stopped in the last two rows."""
    for number, parts in ((1, ("B3", "B4")), (2, ("B1",)), (3, ("B3",))):
        table = pl.read_csv(data / "ims" / f"run{number}.csv.gz").drop("time")[:-2]
        life = np.arange(len(table)) / len(table)
        fitted = slice(*np.searchsorted(life, [0.1, 0.3]))
        yield _to_failure(table, fitted, life < 0.5, life >= 0.98, parts=parts, hours_a_row=1 / 6)


# Each run's faulty rows, counted from 1, ends included.
_FLOW_FAULTS = {
    "1_1": [(1566, 5181)],
    "1_2": [(657, 3777)],
    "1_3": [(691, 3691)],
    "2_1": [(2244, 6616)],
    "2_2": [(476, 2656)],
    "2_3": [(331, 2467)],
    "3_1": [(1136, 8352)],
    "3_2": [(333, 5871)],
    "3_3": [(596, 9566)],
    "4_1": [(953, 6294)],
    "4_2": [(851, 3851)],
    "4_3": [(241, 3241)],
    "5_1": [(686, 1172), (1772, 2253)],
    "5_2": [(1633, 2955), (7031, 7553), (8057, 10608)],
}


def flow_rig(data):
    """One task for each of the 14 runs, fitted on the other runs' rows before their faults."""
    conditions, runs = [7, 8, 17], []
    for name, faults in _FLOW_FAULTS.items():
        table = loadmat(data / "cranfield" / f"FaultyCase{name[0]}.mat")[f"Set{name}"][:, :23]
        row = np.arange(1, len(table) + 1)
        faulty = np.any([(row >= first) & (row <= last) for first, last in faults], axis=0)
        x, y = table[:, conditions], np.delete(table, conditions, axis=1)
        runs.append(Stream(x, y, row < faults[0][0], faulty))
    for run in runs:
        others = [other for other in runs if other is not run]
        x = np.vstack([other.conditions[other.healthy] for other in others])
        yield Task(x, np.vstack([other.responses[other.healthy] for other in others]), [run])


SETS = {
    "TEP": tep,
    "C-MAPSS": cmapss,
    "BATADAL": batadal,
    "Hydraulic": hydraulic,
    "Gas turbine": gas_turbine,
}
