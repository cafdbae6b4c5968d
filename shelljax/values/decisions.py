"""The record of what people have decided about a monitor."""

import getpass
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from typing import Any

from shelljax._signatures import without_private_fields
from shelljax.errors import InputError

VERDICTS = ("real", "false", "expected")
# The actions that give assets other models, or none.
CHANGES = ("refit", "rebaseline", "add", "remove", "rollback")


@without_private_fields
@dataclass(frozen=True)
class Decision:
    """One entry in the record of a `Monitor` or a `Fleet`.

    Attributes:
        time: When it was made, in UTC.
        author: Who made it; by default the name of the user's account.
        action: "accept", "undo accept", "mute", "unmute", "verdict", "refit", "rebaseline", "add",
            "remove" or "rollback".
        note: The author's words.
        assets: The assets that it is about. A `Monitor` has the one asset "0".
        event: The id of the event that it is about, if any.
        channels: That event's channels, or those that were muted.
        verdict: "real", "false" or "expected", if it is a verdict.
        start_time: The time of the event's first alarm, if times were given.
        end_time: That of its last alarm so far.
    """

    time: datetime
    author: str
    action: str
    note: str = ""
    assets: tuple[str, ...] = ()
    event: str | None = None
    channels: tuple[str, ...] = ()
    verdict: str | None = None
    start_time: datetime | None = None
    end_time: datetime | None = None
    # What an accept added to its channels' means and noise, for as long as it can be undone.
    _change: dict[str, Any] | None = field(default=None, repr=False, compare=False)


def signed(action: str, author: str | None, note: str, **about: Any) -> Decision:
    """A decision that is made now."""
    if not isinstance(author, str | None) or not isinstance(note, str):
        raise InputError(f"author and note must be text, not {author!r} and {note!r}.")
    if author is None:
        try:
            author = getpass.getuser()
        except (KeyError, OSError):  # A container's user may have no name.
            author = "unknown"
    now = datetime.now(UTC).replace(tzinfo=None, microsecond=0)
    return Decision(now, author, action, note, **about)


def settled(record: Iterable[Decision], assets: Iterable[str]) -> tuple[Decision, ...]:
    """The record once these assets have other models, so that their accepts cannot be undone."""
    changed = set(assets)
    return tuple(
        replace(one, _change=None) if one._change and changed & {*one.assets} else one
        for one in record
    )


def verdicts(record: Iterable[Decision]) -> list[Decision]:
    """The latest verdict on each event. An id comes again after a reset, but with another time."""
    return list({(one.event, one.start_time): one for one in record if one.verdict}.values())
