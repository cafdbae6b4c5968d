"""`shelljax refit`, `rebaseline`, `add`, `remove` and `rollback`.

Each works out the new models by itself, so a running watch goes on until it is handed them.
"""

import tempfile
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import shelljax as sj
from shelljax import _atomic
from shelljax.cli import answers, flags, info, terminal, versions
from shelljax.cli import reading as files
from shelljax.errors import InputError, listing

if TYPE_CHECKING:
    from shelljax.api.prepare.sampling import Sampled
    from shelljax.engine.fitted import Fitted

_Data = Annotated[list[Path], typer.Argument(metavar="FILE...", help="Data, oldest file first.")]
_Only = Annotated[
    list[str] | None, typer.Option(metavar="A,B", help="These assets, of those in the files.")
]
# The old model and the new are compared on this last part of the rows.
_LATEST = 0.2


def _rows(model: Any, data: list[Path], only: Any, exclude: Any, reading: dict) -> "Sampled":
    """The files' histories, of the assets in `only` or of all."""
    import numpy as np

    from shelljax.api import retraining
    from shelljax.cli import history, rows

    fleet = info.as_fleet(model)
    wanted, given = (
        files.listed(only or [], fleet.assets),
        history.more_rows(data, model, exclude, reading),
    )
    if wanted and model is not fleet:
        raise InputError("The model is of one asset. Leave out --only.")

    def chosen(chunk: Any, excluded: Any) -> tuple[Any, Any]:
        own = np.isin(chunk.asset, wanted)
        return rows.select(chunk, own), excluded[own]

    fitted, names = fleet._live.fitted, None if model is fleet else fleet.assets
    try:
        with terminal.progress("Reading") as show:
            chunks = given.chunks(show, chosen if wanted else None)
            found = retraining.read(fitted.options, chunks, names, fitted.columns)
    except InputError as error:
        raise InputError(f"{error} Check --only." if wanted else str(error)) from None
    if absent := [name for name in wanted if name not in found.samples]:
        raise InputError(f"The files have no row of {listing(absent)}. Check --only.")
    given.periods.warn_of_unused()
    return found


def _hand_over(path: Path, model: Any, action: str, new: "Fitted", signed: dict) -> None:
    """Give the file, or the watch that is using it, these models."""
    with tempfile.TemporaryDirectory(prefix=".shelljax-", dir=_atomic.check(path)) as folder:
        # The watch may run under another account, which can read what this folder's parent holds.
        Path(folder).chmod(0o755)
        sj.Fleet()._start(new).save(source := Path(folder, "new.shell"))
        answers.submit(path, versions.request(model, action, new.assets, source) | signed)


def _compare(model: Any, old: "Fitted", new: "Fitted", given: dict, rows: "Sampled") -> None:
    """Print what each model makes of the latest rows."""
    import numpy as np

    from shelljax.api import retraining
    from shelljax.model.monitor import Status

    samples, lines = {name: given[name] for name in new.assets}, []
    outcomes = [retraining.replayed(one, samples, rows.columns) for one in (old, new)]
    for member, (name, sample) in enumerate(samples.items()):
        latest = np.flatnonzero(sample.kept)[int((1 - _LATEST) * sample.kept.sum()) :]
        for label, fitted, outcome in zip(("old", "new"), (old, new), outcomes, strict=True):
            counts, spans = (
                Counter(outcome.verdicts[member, latest, 3].tolist()),
                outcome.followed.events.spans,
            )
            shown = Status.OK, Status.UNFAMILIAR, Status.ALARM
            shares = [f"{100 * counts[status] / len(latest):.1f} %" for status in shown]
            events = ((spans.asset == fitted.positions[name]) & (spans.end >= latest[0])).sum()
            left_out = (sample.kept & ~rows.samples[name].kept).sum()
            more = f"{left_out:,} of {sample.kept.sum():,}" if label == "new" else ""
            lines.append([name, label, f"{len(latest):,}", *shares, f"{events:,}", more])
    header = ["Asset", "Model", "Latest rows", "Ok", "Unfamiliar", "Alarm", "Events", "Left out"]
    first = int(isinstance(model, sj.Monitor))
    terminal.say("")
    terminal.table(header[first:], (line[first:] for line in lines))
    terminal.say(
        "Rows in events are left out. The new model has seen the others, so for how it does on",
        'unseen rows read its "Last 40 %".',
        "",
    )


def refit(
    model: answers.File,
    data: _Data,
    keep_events: Annotated[
        bool, typer.Option("--keep-events", help="Learn from rows that are in an event, too.")
    ] = False,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Compare old and new, and change nothing.")
    ] = False,
    only: _Only = None,
    exclude: flags.Exclude = None,
    *,
    signed: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Fit anew, under a running watch too. Open events, mutes and known faults stay."""
    from shelljax.api import retraining

    loaded = sj.load(model)
    old, rows = info.as_fleet(loaded)._live.fitted, _rows(loaded, data, only, exclude, reading)
    given = rows.samples
    new = retraining.refit(old, rows, keep_events)
    shown = type(loaded)()
    info.as_fleet(shown)._start(new)
    info.describe(shown)
    _compare(loaded, old, new, given, rows)
    if dry_run:
        return terminal.say(f"{model} is unchanged.")
    return _hand_over(model, loaded, "refit", new, signed)


def rebaseline(
    model: answers.File,
    data: _Data,
    only: _Only = None,
    exclude: flags.Exclude = None,
    *,
    signed: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Shift each channel to these healthy rows, as after maintenance. The stream goes on."""
    from shelljax.api import retraining

    loaded = sj.load(model)
    rows = _rows(loaded, data, only, exclude, reading)
    new = retraining.rebaseline(info.as_fleet(loaded)._live.fitted, rows)
    _hand_over(model, loaded, "rebaseline", new, signed)


def _fleet(path: Path) -> "sj.Fleet":
    if not isinstance(loaded := sj.load(path), sj.Fleet):
        raise InputError(f"{path} is of one machine. For a fleet, fit with --asset.")
    return loaded


@terminal.unrepeated()
def add(
    model: answers.File,
    data: _Data,
    like: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Start from these sisters. Then a few days are enough."),
    ] = None,
    only: _Only = None,
    exclude: flags.Exclude = None,
    *,
    signed: dict[str, Any],
    reading: dict[str, Any],
) -> None:
    """Add the files' new assets to a fleet."""
    from shelljax.api import retraining

    fleet = _fleet(model)
    rows = _rows(fleet, data, only, exclude, reading)
    if (
        0
        < len(fresh := [name for name in rows.samples if name not in fleet.assets])
        < len(rows.samples)
    ):
        rows = _rows(fleet, data, fresh, exclude, reading)
    new = retraining.add(fleet._live.fitted, rows, None if like is None else _assets(fleet, like))
    info.describe(sj.Fleet()._start(new))
    _hand_over(model, fleet, "add", new, signed)


def _assets(fleet: "sj.Fleet", texts: list[str]) -> tuple[str, ...]:
    from shelljax.options.consequences import matching

    given = files.listed(texts, fleet.assets)
    names = (name for text in given for name in matching(text, fleet.assets) or [text])
    return fleet._named([*dict.fromkeys(names)])


def remove(
    model: answers.File,
    assets: Annotated[list[str], typer.Argument(metavar="ASSET...", help="Their names.")],
    *,
    signed: dict[str, Any],
) -> None:
    """Drop assets from a fleet."""
    fleet = _fleet(model)
    answers.submit(model, versions.request(fleet, "remove", _assets(fleet, assets), None) | signed)


def rollback(
    model: answers.File,
    to: Annotated[
        int | None, typer.Option(metavar="N", help="The version; by default the one before this.")
    ] = None,
    *,
    signed: dict[str, Any],
) -> None:
    """Go back to the models of an earlier version. The stream and the record go on."""
    loaded = sj.load(model)
    if not (places := versions.changes(loaded)):
        raise InputError(f"{model} has not been changed since its fit, so it has no other version.")
    if not 1 <= (version := len(places) if to is None else to) <= len(places):
        raise InputError(f"--to takes a version from 1 to {len(places)}, not {to}.")
    source, record = versions.path_of(model, version), loaded.decisions
    if not source.exists() or sj.load(source).decisions != record[: places[version - 1]]:
        raise InputError(
            f"Version {version} of {model} is not at {source}. Put a copy of it there."
        )
    assets = dict.fromkeys(name for at in places[version - 1 :] for name in record[at].assets)
    answers.submit(model, versions.request(loaded, "rollback", [*assets], source) | signed)
