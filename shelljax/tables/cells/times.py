"""From cells to timestamps, with one order of day and month per column."""

import re

import numpy as np
import polars as pl
from jaxtyping import Shaped

from shelljax.errors import InputError
from shelljax.tables.cells.numbers import is_number, narrow, to_numbers
from shelljax.tables.options import ReadOptions

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_YEAR = r"(?:\d{4}|\d\d)"
_CLOCK = (
    r"(?P<H>\d\d?)(?P<M>[:.]\d\d)?(?P<S>[:.]\d\d)?(?P<f>[.,]\d+)?(?P<p>\s*[ap]m)?"
    r"(?:(?P<z>\s*(?:z|[-+]\d\d(?::?\d\d)?))|\s+(?:[a-z]{2,4}t|mes?z|msk)|\s*(?:utc|gmt))?"
)
_DATES = (
    r"(?P<Y>\d{4})[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?)",
    rf"(?P<one>\d\d?)[-/.](?P<two>\d\d?)[-/.](?P<Y>{_YEAR})",
    rf"(?P<d>\d\d?)\.?[-/ ]?(?P<B>{_MONTH})[-/ ,.]*(?P<Y>{_YEAR})",
    rf"(?P<B>{_MONTH})[-/ .]+(?P<d>\d\d?)[-/ ,]+(?P<Y>{_YEAR})",
    rf"(?P<Y>\d{{4}})[-/ ](?P<B>{_MONTH})[-/ ](?P<d>\d\d?)",
)
_WEEKDAY = r"(?:(?P<A>(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*),? )?"
_SHAPES = [
    re.compile(shape, re.IGNORECASE)
    for shape in (
        *(rf"{_WEEKDAY}{date}(?:[T_:, ]+{_CLOCK})?" for date in _DATES),
        r"(?P<Y>\d{4})(?P<m>\d\d)(?P<d>\d\d)[T_ ](?P<H>\d\d)(?P<M>:?\d\d)(?P<S>:?\d\d)?Z?",
        rf"(?=\d\d?:){_CLOCK}",
    )
]
# Microseconds per unit, the value at 1970, and the values that are taken for such a time.
_COUNTS = {
    "excel": (86_400e6, 25_569, 25_569, 73_000),
    "epoch-s": (1e6, 0, 3e8, 4.2e9),
    "epoch-ms": (1e3, 0, 3e11, 4.2e12),
    "epoch-us": (1, 0, 3e14, 4.2e15),
    "epoch-ns": (1e-3, 0, 3e17, 4.2e18),
}
# Hours ahead of UTC. Names that mean several zones, such as CST and IST, stay as written, and
# their daylight time is moved back to match.
_ZONES = {"WEST": 1, "BST": 1, "CET": 1, "MEZ": 1, "CEST": 2, "MESZ": 2, "EET": 2, "EEST": 3}
_ZONES |= {"SAST": 2, "MSK": 3, "AWST": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11}
_ZONES |= {"NZST": 12, "NZDT": 13, "EST": -5, "EDT": -4, "MST": -7, "MDT": -6, "PST": -8}
_ZONES |= {"PDT": -7, "AKST": -9, "AKDT": -8, "HST": -10}
_ZONE = r"(?i)\s([a-z]{2,4}t|mes?z|msk|utc)\s*$"
_END_OF_DAY = r"(^|[\sT_])24(:00(?::00(?:[.,]0+)?)?(?:$|[^\d:.,]))"
_OFFSET = r"(?i)(:\d\d([.,]\d+)?\s*(z|[-+]\d\d(:?\d\d)?|utc|gmt)|\s([a-z]{2,4}t|mes?z|msk))\s*$"
_NAT = np.datetime64("NaT", "us")


def _shape(text: str) -> re.Match[str] | None:
    return next((match for shape in _SHAPES if (match := shape.fullmatch(text))), None)


def is_time(text: str) -> bool:
    """Whether a trimmed cell is written as a date, a time of day or both."""
    return _shape(text) is not None


def is_clock(text: str) -> bool:
    """Whether a trimmed cell is a time of day alone."""
    return _SHAPES[-1].fullmatch(text) is not None


def _pattern(text: str, form: str) -> str | None:
    """The strftime pattern of one cell, unless it contradicts the column's order."""
    if (match := _shape(text)) is None:
        return None
    parts = {name: part for name, part in match.groupdict().items() if part}
    if "one" in parts and form not in ("day-first", "month-first"):
        return None
    codes = {"f": "%.f", "z": "%#z", "H": "%I" if "p" in parts else "%H"}
    codes["Y"] = "%y" if len(parts.get("Y", "")) == 2 else "%Y"
    codes["one"], codes["two"] = ("%d", "%m") if form == "day-first" else ("%m", "%d")
    pattern, at = "", 0
    for name in sorted(parts, key=match.start):
        lead = "" if name == "f" else re.split(r"[^\s:.]", parts[name])[0]
        pattern += text[at : match.start(name)] + lead + codes.get(name, f"%{name}")
        at = match.end(name)
    return pattern + text[at:]


def _strptime(cells: pl.Series, pattern: str) -> Shaped[np.ndarray, " rows"]:
    if "%f" in pattern:
        pattern = re.sub(r"[.,]%f", "%.f", pattern)
    if "%.f" in pattern:
        cells = cells.str.replace(r"(:\d\d),(\d)", "${1}.${2}")
    # polars wants a whole date, and minutes wherever there are hours.
    if re.search("%[HI]", pattern) and "%M" not in pattern:
        cells, pattern = cells + "|00", pattern + "|%M"
    if not re.search("%[YyFDsc+]", pattern):
        if re.search("%[dm]", pattern):
            cells, pattern = "1972|" + cells, "%Y|" + pattern
        else:
            cells, pattern = "1970-01-01|" + cells, "%Y-%m-%d|" + pattern
    try:
        parsed = cells.str.to_datetime(pattern, time_unit="us", strict=False, cache=False)
    except pl.exceptions.PolarsError as error:
        raise InputError(f"Times cannot be read as {pattern!r}. Check --time-format.") from error
    times = parsed.to_numpy(writable=True)
    times[times < np.datetime64("1000-01-01")] = _NAT  # %Y also swallows two digits
    return times


def to_times(cells: pl.Series, form: str) -> Shaped[np.ndarray, " rows"]:
    """The cells as datetime64[us], NaT where unreadable. Times with an offset become UTC."""
    times = _any_times(cells, form)
    if cells.dtype == pl.String and (left := np.flatnonzero(np.isnat(times))).size:
        # 24:00 is the midnight at the end of its day.
        at = left[cells.gather(left).str.contains(_END_OF_DAY).fill_null(False).to_numpy()]
        if at.size:
            starts = cells.gather(at).str.replace(_END_OF_DAY, "${1}00${2}")
            times[at] = _any_times(starts, form) + np.timedelta64(1, "D")
    # Python's datetime has no others.
    return np.where(
        (times >= np.datetime64("0001")) & (times < np.datetime64("10000")), times, _NAT
    )


def is_local(cells: pl.Series) -> Shaped[np.ndarray, " rows"]:
    """Which times are on a clock that may be put back: those without a zone, but no epoch count."""
    if cells.dtype.is_temporal():
        return np.ones(len(cells), bool)
    text = cells.cast(pl.String)
    absolute = text.str.contains(_OFFSET) | text.str.contains(
        r"^\s*1\d{9}(\d{3}){0,3}([.,]\d*)?\s*$"
    )
    return ~absolute.fill_null(False).to_numpy()


def _any_times(cells: pl.Series, form: str) -> Shaped[np.ndarray, " rows"]:
    if cells.dtype == pl.Date or cells.dtype == pl.Datetime:
        return cells.to_numpy().astype("datetime64[us]")
    if form in _COUNTS:
        scale, origin, _, _ = _COUNTS[form]
        text = cells.dtype == pl.String
        counts = to_numbers(cells.str.replace(",", ".", literal=True) if text else cells, ".")[0]
        with np.errstate(over="ignore", invalid="ignore"):
            # A serial's last digits are rounding noise.
            micros = np.round((counts - origin) * scale, -3 if form == "excel" else 0)
            return np.where(np.abs(micros) < 2.5e17, micros, np.nan).astype("datetime64[us]")
    if cells.dtype != pl.String:
        cells = cells.cast(pl.String).str.strip_suffix(".0")
    if "%" in form:
        return _strptime(cells.str.strip_chars(), form)
    if cells.head(100).str.contains(_ZONE).any():
        zone = cells.str.extract(_ZONE).str.to_uppercase().fill_null("")
        hours = {name: _ZONES.get(name, int(name.endswith("DT"))) for name in zone.unique()}
        ahead = zone.replace_strict(hours).to_numpy().astype("timedelta64[h]")
        return _written(cells.str.replace(_ZONE, ""), form) - ahead
    return _written(cells, form)


def _written(cells: pl.Series, form: str) -> Shaped[np.ndarray, " rows"]:
    """Times as text, each in whichever of the usual shapes it has."""
    first = _pattern(cells[0] or "", form) if len(cells) else None
    times = _strptime(cells, first) if first else np.full(len(cells), _NAT)
    if (left := np.flatnonzero(np.isnat(times))).size:
        # Exports drop zero seconds, or the whole clock at midnight.
        rest = narrow(cells.gather(left)).str.strip_chars()
        rest = rest.str.replace(r"(?i)sept([^e])", "Sep${1}")
        examples = rest.filter(rest.str.replace_all(r"\d", "0").is_first_distinct()).drop_nulls()
        patterns = {_pattern(text, form) for text in examples.head(200)}
        for pattern in sorted(filter(None, patterns)):
            times[left] = np.where(np.isnat(times[left]), _strptime(rest, pattern), times[left])
    return times


def count_format(low: float, high: float) -> str | None:
    """The format under which numbers in this range are plausible dates."""
    if 19700101 <= low <= high <= 21001231:
        return "%Y%m%d"
    if 19700101e6 <= low <= high <= 21001232e6:
        return "%Y%m%d%H%M%S"
    return next((form for form, (*_, a, b) in _COUNTS.items() if a <= low <= high <= b), None)


def text_format(cells: pl.Series) -> str | None:
    """The order of day and month that these cells prove, or None while both are possible."""
    parts = cells.str.extract_groups(r"^\s*(?:[A-Za-z]+,? )?(\d\d?)[-/.](\d\d?)[-/.]\d\d")
    one, two = (part.cast(pl.Int8, strict=False) for part in parts.struct.unnest())
    if one.null_count() == len(one):
        return "iso"
    days, months = cells.filter((one > 12) & (two <= 12)), cells.filter((two > 12) & (one <= 12))
    if len(days) and len(months):
        raise InputError(
            f"{days[0]!r} has the day first and {months[0]!r} the month. "
            "Export one format, or choose with --time-format day-first or month-first."
        )
    return "day-first" if len(days) else "month-first" if len(months) else None


def ambiguous_date(text: str) -> InputError:
    """The refusal to guess between day and month."""
    return InputError(
        f"{text!r} may have the day or the month first. "
        "Give --time-format day-first or --time-format month-first."
    )


def cell_format(text: str) -> str:
    """The format of one trimmed cell seen alone."""
    if is_number(text):
        count = to_numbers(pl.Series([text.replace(",", ".")]), ".")[0][0]
        return count_format(count, count) or "epoch-s"
    if form := text_format(pl.Series([text])):
        return form
    raise ambiguous_date(text)


def names_a_day(text: str, time: np.datetime64) -> bool:
    """Whether a time was written without a clock. Epoch counts and serials are instants."""
    day = time.astype("datetime64[D]")
    count = text.replace(".", "", 1).isdigit() and text != str(day).replace("-", "")
    return bool(time == day) and ":" not in text and not count


def parse_time(text: str, time_format: str | None = None) -> np.datetime64:
    """Read one timestamp. An ISO one is understood whatever `time_format` says.

    >>> str(parse_time("13/01/2024 6:30 PM"))
    '2024-01-13T18:30:00.000000'
    """
    text = text.strip()
    for form in (ReadOptions(time_format=time_format).time_format or cell_format(text), "iso"):
        if not np.isnat(time := to_times(pl.Series([text]), form)[0]):
            return time
    raise InputError(
        f"{text!r} is not a time. Write it as 2024-01-31T18:30:00, or give its --time-format."
    )
