"""Numbers in the cells of a table, with either decimal mark."""

import math
import re
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np

from pyprob_like.errors import ObservationError

_WORDS = dict.fromkeys(("", "na", "n/a", "#n/a", "<na>", "null", "none")) | {"true": 1.0, "false": 0.0}
#: Full-width signs and digits. Wider normalisation would read 10² as 102.
_PLAIN = {code: code - 0xFEE0 for code in range(0xFF0B, 0xFF1A)} | {ord("\N{MINUS SIGN}"): ord("-")}
_ADVICE = "Write numbers with no unit or thousands separator, and NA for a missing value."


def _pattern(mark: str, other: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?P<between>[{other}' \xa0\u202f\u2019])\d{{3}}((?P=between)\d{{3}})*"
    return re.compile(rf"[+-]?(({grouped}|\d+)([{mark}]\d*)?|[{mark}]\d+)([eE][+-]?\d+)?", re.ASCII)


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Numbers:
    """One file has one decimal mark. Cells such as 8,5 show which, and so say how to read 1,234 and 1.234."""

    def __init__(self, cells: Iterable[tuple[str, Any]], usually_points: bool) -> None:
        """From all cells that will be read, each with its place. `usually_points` holds where none of them shows it."""
        self._usually_points = usually_points
        #: The first cell that only this mark can read.
        self._shown: dict[str, str] = {}
        for where, cell in cells:
            if isinstance(cell, str) and len(readings := _readings(cell)) == 1:
                self._shown.setdefault(next(iter(readings)), f"{where} has {cell!r:.40}")
        if len(self._shown) > 1:
            raise ObservationError(f"Decimal points and commas are mixed: {', and '.join(self._shown.values())}.")

    def read(self, where: str, cell: Any) -> float | None:
        """None for a missing value."""
        if cell is None:
            return None
        if isinstance(cell, Real | np.bool_) and math.isfinite(cell):
            return float(cell)
        if isinstance(cell, str) and cell.strip().casefold() in _WORDS:
            return _WORDS[cell.strip().casefold()]
        readings = _readings(cell) if isinstance(cell, str) else {}
        if len(set(readings.values())) > 1:
            if not self._shown and ("," in cell or not self._usually_points):
                raise ObservationError(f"{where}: {cell!r} may be a decimal or a number of thousands. {_ADVICE}")
            return readings[next(iter(self._shown), ".")]
        if not (readings and math.isfinite(value := next(iter(readings.values())))):
            raise ObservationError(f"{where}: {cell!r:.40} is not a finite number. {_ADVICE}")
        return value


def _readings(cell: str) -> dict[str, float]:
    """By decimal mark."""
    text, found = cell.strip().translate(_PLAIN), {}
    for mark, pattern in _PATTERNS.items():
        if match := pattern.fullmatch(text):
            found[mark] = float(text.replace(match["between"] or "_", "").replace(mark, "."))
    return found
