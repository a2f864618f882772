"""Texts with placeholders, such as the input file of a program. Nothing in them is evaluated.

A placeholder is `{{name}}`, or in full `{{name[index]:format|separator}}`. A value is put in once, as data, and what it
holds is never read as a placeholder.
"""

import re
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple

import numpy as np

from pyprob_like.text import listed, suggest

_PLACEHOLDER = re.compile(r"\{\{(?!\{)(.*?)\}\}")
_PARTS = re.compile(r" *([^\[\]:|]+?) *(?:\[(-?\d+)\])? *(?::([^|]*?) *)?(?:\|(.+))?")
_FORMAT = re.compile(r"[<>]?[-+ ]?0?\d{0,3}(\.\d{1,2})?[deEfgG]?")


class _Placeholder(NamedTuple):
    name: str
    element: int | None
    number_format: str
    separator: str

    def fill(self, value: Any) -> str:
        """Write a value. A matrix gets a line for each row, and by default a number keeps all of its digits."""
        if isinstance(value, np.ndarray):
            value = value.tolist()
        return self._written(value if self.element is None else value[self.element])

    def _written(self, value: Any) -> str:
        if isinstance(value, list):
            return ("\n" if value and isinstance(value[0], list) else self.separator).join(map(self._written, value))
        return format(int(value) if isinstance(value, bool) else value, self.number_format)


class Template:
    """A text whose placeholders are among some `names`. A `ValueError` says which is wrong, and on what line."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        pieces = _PLACEHOLDER.split(text)
        self._literals, self._placeholders = pieces[::2], list[_Placeholder]()
        line = 1
        for before, inside in zip(self._literals, pieces[1::2], strict=False):
            line += before.count("\n")
            where = f"has {{{{{inside:.60}}}}}" + (f" on line {line}" if "\n" in text else "")
            if (parts := _PARTS.fullmatch(inside)) is None or not _FORMAT.fullmatch(parts[3] or ""):
                raise ValueError(where + ", and a placeholder is like {{x}}, {{x[0]}}, {{x:12.5e}} or {{x|,}}.")
            name, element, number_format, separator = parts.groups()
            if name not in names:
                raise ValueError(
                    f"{where}, but {name!r:.60} is none of {listed(map(repr, names))}.{suggest(name, names)}"
                )
            separator = (separator or " ").replace(r"\n", "\n").replace(r"\t", "\t")
            self._placeholders.append(
                _Placeholder(name, int(element) if element else None, number_format or "", separator)
            )

    @property
    def names(self) -> set[str]:
        """The names that its placeholders use."""
        return {placeholder.name for placeholder in self._placeholders}

    def fill(self, values: Mapping[str, Any]) -> str:
        """The text with the values in it. Raises `ValueError` if one lacks an element, or does not fit its format."""
        pieces = [self._literals[0]]
        for placeholder, after in zip(self._placeholders, self._literals[1:], strict=True):
            try:
                pieces += placeholder.fill(values[placeholder.name]), after
            except (ValueError, TypeError, IndexError) as error:
                value = values[placeholder.name]
                raise ValueError(f"cannot take {placeholder.name} = {value!r:.60}: {error}.") from None
        return "".join(pieces)
