"""An event's id: its asset if it has one, its first row, and the sensor if that is stuck."""

import re
from typing import NamedTuple

_FORM = re.compile(r"(?:(.*):)?(\d+)(?:-([^:]*))?", re.DOTALL)


class Id(NamedTuple):
    """Several sensors can stick in one row, beside a fault of the machine, so each is named."""

    asset: str | None
    start: int
    sensor: str | None = None

    def __str__(self) -> str:
        own = str(self.start) if self.sensor is None else f"{self.start}-{self.sensor}"
        return own if self.asset is None else f"{self.asset}:{own}"


def parse(text: str) -> Id | None:
    """The id that this text spells, if any."""
    found = _FORM.fullmatch(text)
    return None if found is None else Id(found[1], int(found[2]), found[3])
