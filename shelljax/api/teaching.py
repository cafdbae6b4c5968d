"""What a fleet is taught from labelled rows: weights, and the signatures of known faults."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from shelljax.api import history
from shelljax.api.prepare import rows
from shelljax.api.prepare.assets import numbered
from shelljax.engine import learning, signatures
from shelljax.engine.devices import Devices
from shelljax.engine.fitted import Fitted
from shelljax.errors import InputError, quoted, suggestion
from shelljax.options import Options
from shelljax.values.batch import Batch
from shelljax.values.state import Fault, Learning, Stream

# Two of these are held out, which is the least that can tell a fault from a wild row.
FEWEST_ROWS = 10
_MOST_FAULTS, _LONGEST_NAME = 64, 200


def weights(
    devices: Devices,
    options: Options,
    fitted: Fitted | None,
    names: tuple[str, ...] | None,
    given: tuple[Any, ...],
    plan: learning.Plan,
) -> dict[str, Learning]:
    """What each asset learns from `given`: conditions, responses, faulty marks and times."""
    (x, y, marks, time), known = given, fitted.columns if fitted else None
    batch, columns = rows.read(x, y, known, options.off_below, None, time, options.modes)
    columns, _ = history.settle(options, columns, known, batch.histories())
    if names is None and fitted and len(fitted.assets) == len(batch.assets):
        names = fitted.assets
    coded = [history.code(options, columns, one)[0] for one in batch.histories()]
    histories = dict(zip(numbered(names, len(coded)), coded, strict=True))
    labels = rows.per_row(marks, "faulty", batch.lengths, "bool")
    before = fitted.learned if fitted else {}
    return learning.learn(options, devices, columns, histories, labels, before, plan)


def learn_fault(
    fitted: Fitted, stream: Stream, name: str, spells: Sequence[Batch]
) -> tuple[Fitted, Stream]:
    """The fleet and its stream once it knows this fault, or more of it."""
    if not isinstance(name, str) or not name.strip() or len(name) > _LONGEST_NAME:
        raise InputError(f"A fault's name must be text, of 1 to {_LONGEST_NAME} characters.")
    if name not in fitted.faults and len(fitted.faults) == _MOST_FAULTS:
        raise InputError(f"A model can know {_MOST_FAULTS} faults. Forget one first.")
    parts = [part for batch in spells for part in signatures.examples(fitted, batch)]
    if (count := sum(map(len, parts))) < FEWEST_ROWS:
        raise InputError(
            f"Learning a fault needs {FEWEST_ROWS} rows that can be scored, and there are {count}. "
            "Give a longer spell, or several."
        )
    asset = np.concatenate([batch.assets for batch in spells])[np.argmax([*map(len, parts)])]
    fault, differs = signatures.learn(fitted, asset, np.concatenate(parts))
    if not differs:
        raise InputError(
            f"These {count} rows do not differ from health, so they cannot teach {name!r}. "
            "Check the period and the asset, or give more rows."
        )
    if name in fitted.faults:
        both = np.concatenate([fitted.faults[name].examples, fault.examples])
        fault, _ = signatures.learn(fitted, asset, both)
    return _knowing(fitted, stream, {**fitted.faults, name: fault})


def forget_fault(fitted: Fitted, stream: Stream, name: str) -> tuple[Fitted, Stream]:
    """The fleet and its stream without this fault."""
    if not isinstance(name, str) or name not in fitted.faults:
        raise InputError(
            f"No fault {name!r} is known. Known: {quoted(fitted.faults) or 'none'}."
            f"{suggestion(str(name), fitted.faults)}"
        )
    return _knowing(fitted, stream, {k: v for k, v in fitted.faults.items() if k != name})


def _knowing(fitted: Fitted, stream: Stream, faults: Mapping[str, Fault]) -> tuple[Fitted, Stream]:
    """Open events keep what they have shown of the faults that are unchanged."""
    before, places = stream.open.likeness, {name: at for at, name in enumerate(fitted.faults)}
    likeness = np.zeros((len(before), len(faults), before.shape[2]))
    for at, (name, fault) in enumerate(faults.items()):
        if fitted.faults.get(name) is fault:
            likeness[:, at] = before[:, places[name]]
    events = stream.open._replace(likeness=likeness)
    return signatures.knowing(fitted, faults), stream._replace(open=events)


def inherit(fitted: Fitted, old: Fitted | None) -> Fitted:
    """A new fit, with the faults that the old one knew."""
    if old is None or not old.faults:
        return fitted
    before, now = (one.columns.responses.names for one in (old, fitted))
    if set(before) != set(now):
        raise InputError(
            f"Faults were learned on other channels: {quoted(sorted({*before} ^ {*now}))} differ. "
            "For other columns, forget the faults or start a new Monitor or Fleet."
        )
    order = old.columns.responses.positions(now)
    faults = {name: Fault(*(part[:, order] for part in one)) for name, one in old.faults.items()}
    return signatures.knowing(fitted, faults)
