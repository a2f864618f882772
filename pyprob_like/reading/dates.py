"""Dates and date-times in a table's cells, and the unit and the origin that turn them into a simulator's times.

Nothing is guessed cell by cell. A table has one order of day, month and year, and its dates must show which.
"""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime, time, timedelta
from typing import Any

from pyprob_like.errors import ArgumentError, ObservationError
from pyprob_like.reading.names import normalize_name
from pyprob_like.text import listed, suggest

UNITS = {unit: timedelta(**{unit: 1}) for unit in ("seconds", "minutes", "hours", "days", "weeks")}
UNITS["years"] = timedelta(days=365.25)

_ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {name[:end]: number for number, name in enumerate(_MONTHS.split(), 1) for end in range(3, 10)}
_CLOCK = r"(?P<hour>\d\d?)(?P<rest>:\d\d(:\d\d([.,]\d+)?)?)\s*(?P<half>[AP]M)?\s*(?P<zone>Z|UTC|[+-]\d\d(:?\d\d)?)?"
_DATE_TIME = re.compile(rf"(?P<date>.{{6,}}?)((T|:|,?\s+){_CLOCK})?", re.IGNORECASE)
#: A date whose three fields are digits, and one with a month's name. In SAS's 31MAY2024 nothing is between them.
_DATES = (
    re.compile(r"(\d{4}|\d\d?)(?P<mark>[-/]|\. ?)(\d\d?)(?P=mark)(\d{4}|\d\d?)\.?"),
    re.compile(r"(19\d\d|20\d\d)(?P<mark>)(\d\d)(\d\d)"),
    re.compile(r"(\d{4}|\d\d?)(?P<mark>[-/. ]*)([a-z]+)[-/., ]*(\d{4}|\d\d?)"),
    re.compile(r"([a-z]+)(?P<mark>[-/. ]+)(\d\d?)[-/, ]+(\d{4}|\d\d)"),
)
_ISO_ADVICE = "Write dates as 2024-05-31, or as 2024-05-31 14:30."


@dataclass(frozen=True)
class TimeAxis:
    """The user's choice of the simulator's unit of time and of its time zero, which is a date or a column's title."""

    unit: str | None = None
    origin: str | date | None = None

    def __post_init__(self) -> None:
        if self.unit is not None and not (isinstance(self.unit, str) and self.unit in UNITS):
            raise ArgumentError(f"The unit of time must be one of {listed(UNITS)}, and is {self.unit!r:.40}.")
        if not isinstance(self.origin, str | date | None):
            raise ArgumentError(f"The origin of time is a date or a column's title, and not {self.origin!r:.40}.")

    def origin_column(self, source: str, titles: Sequence[str]) -> int | None:
        """The index of the title that the origin names, or None if the origin is a date or was not given."""
        if not isinstance(self.origin, str) or is_date(self.origin):
            return None
        origin = normalize_name(self.origin)
        matches = [index for index, title in enumerate(titles) if title and normalize_name(title) == origin]
        if len(matches) != 1:
            raise ObservationError(
                f"The origin of time, {self.origin!r}, must be a date such as 2024-05-31 or the title of one column of "
                f"{source}.{'' if matches else suggest(self.origin, titles)}"
            )
        return matches[0]


def is_date(cell: Any) -> bool:
    """Whether a cell is a date, with or without a time of day, in some order of day, month and year."""
    return bool(_readings(cell))


def is_time_of_day(cell: Any) -> bool:
    """Whether a cell is a clock's reading with no date, such as 14:30."""
    return isinstance(cell, time) or (isinstance(cell, str) and bool(re.fullmatch(_CLOCK, cell, re.IGNORECASE)))


class DateParser:
    """Reads the dates of one table.

    Args:
        cells: All the cells that will be read, each with its place.
    """

    def __init__(self, cells: Iterable[tuple[str, Any]]) -> None:
        self._orders = set(_ORDERS)
        # The first cell of each kind, as words for an error.
        examples: dict[str, str] = {}
        for where, cell in cells:
            example = f"{where} has {str(cell)!r:.40}"
            if not (readings := _readings(cell)):
                raise ObservationError(f"{example}, which is no date, and others are. {_ISO_ADVICE}")
            if readings.keys() < set(_ORDERS):
                examples.setdefault("ordered", example)
            if not self._orders & readings.keys():
                raise ObservationError(f"Dates are in two orders: {examples['ordered']}, and {example}. {_ISO_ADVICE}")
            self._orders &= readings.keys()
            if isinstance(cell, date):
                examples.setdefault("stored", example)
            examples.setdefault("zoned" if next(iter(readings.values())).tzinfo else "local", example)
        if {"zoned", "local"} <= examples.keys():
            raise ObservationError(
                f"Give all dates a time zone, or none: {examples['zoned']}, and {examples['local']}."
            )
        if {"ordered", "stored"} <= examples.keys():
            raise ObservationError(
                f"Some dates are stored as dates and some as text: {examples['stored']}, and {examples['ordered']}. A "
                f"spreadsheet does that when it has swapped days and months, so check them all. {_ISO_ADVICE}"
            )

    def read(self, where: str, cell: Any) -> datetime:
        """Return the moment in one of the cells. A date alone means midnight."""
        moments = sorted({moment for order, moment in _readings(cell).items() if order in self._orders})
        if len(moments) > 1:
            either = " or ".join(f"{moment.day} {moment:%B %Y}" for moment in moments)
            raise ObservationError(f"{where}: {cell!r} may be {either}, and no other date shows which. {_ISO_ADVICE}")
        return moments[0]


def _readings(cell: Any) -> dict[str, datetime]:
    """Return the moment that a cell means under each order that can read it. One with a time zone is put in UTC."""
    if isinstance(cell, date):
        moment = cell if isinstance(cell, datetime) else datetime.combine(cell, time())
        return dict.fromkeys(_ORDERS, moment.astimezone(UTC) if moment.tzinfo else moment)
    if not isinstance(cell, str | int) or not (parts := _DATE_TIME.fullmatch(str(cell).strip())):
        return {}
    if not (match := next(filter(None, (pattern.fullmatch(parts["date"].lower()) for pattern in _DATES)), None)):
        return {}
    fields = match.group(1, 3, 4)
    # A year that comes first and in full, or a month's name, leaves no doubt.
    is_year_first = fields[0].isdigit() and len(fields[0]) == 4
    certain = "ymd" if is_year_first else "mdy" if fields[0].isalpha() else "dmy" if fields[1].isalpha() else None
    readings = {}
    for order in _ORDERS:
        with suppress(ValueError, OverflowError):
            day = _date(**dict(zip(certain or order, fields, strict=True)))
            moment = datetime.combine(day, _time_of_day(parts))
            readings[order] = moment.astimezone(UTC) if moment.tzinfo else moment
    return readings


def _date(d: str, m: str, y: str) -> date:
    """The date with this day, month and year. Raises a `ValueError` if there is none."""
    year_format = "%Y" if len(y) == 4 else "%y"
    return datetime.strptime(f"{d} {_MONTH_NUMBERS.get(m, m)} {y}", f"%d %m {year_format}").date()


def _time_of_day(parts: re.Match[str]) -> time:
    if parts["hour"] is None:
        return time()
    hour = int(parts["hour"])
    if parts["half"] and hour <= 12:
        hour = hour % 12 + 12 * (parts["half"].upper() == "PM")
    return time.fromisoformat(f"{hour:02}{parts['rest']}{(parts['zone'] or '').upper().replace('UTC', 'Z')}")
