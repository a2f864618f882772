"""Text for terminals and pages. A name from a simulator or a file is never read as markup or as a control code."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches
from html import escape
from itertools import zip_longest


def suggest(name: str, known: Iterable[str]) -> str:
    """Return " Did you mean ...?" with the known name that is nearest to `name`, or "" if none is near."""
    folded = {candidate.casefold(): candidate for candidate in known}
    close = get_close_matches(name.casefold(), folded, n=1, cutoff=0.5)
    return f" Did you mean {folded[close[0]]!r}?" if close else ""


def listed(phrases: Iterable[str], most: int = 12) -> str:
    """Join the first `most` phrases with commas, and say how many more there are. No phrases give "nothing"."""
    phrases = list(phrases)
    rest = f" and {len(phrases) - most} more" if len(phrases) > most else ""
    return ", ".join(phrases[:most]) + rest or "nothing"


def printable(text: str) -> str:
    """Return the text with its control characters written as escapes."""
    return "".join(char if char.isprintable() else repr(char)[1:-1] for char in text)


def table(rows: Sequence[Sequence[str]], left: int = 1) -> str:
    """Format rows of cells as a table. The first `left` columns are aligned to the left, and the rest to the right."""
    from rich.cells import cell_len

    cells = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(cell_len, column)) for column in zip_longest(*cells, fillvalue="")]

    def pad(cell: str, column: int) -> str:
        space = " " * (widths[column] - cell_len(cell))
        return cell + space if column < left else space + cell

    return "\n".join("  ".join(pad(cell, column) for column, cell in enumerate(row)).rstrip() for row in cells)


def html_element(tag: str, text: str, classes: str = "") -> str:
    """Wrap text in an HTML element, and escape it. All text reaches a page through here."""
    attributes = f' class="{classes}"' if classes else ""
    content = "<br>".join(escape(printable(line)) for line in text.split("\n"))
    return f"<{tag}{attributes}>{content}</{tag}>"


def html_table(rows: Sequence[Sequence[str]]) -> str:
    """Format rows of cells as an HTML table. The first row is its header."""
    lines = ("".join(html_element("td" if index else "th", cell) for cell in row) for index, row in enumerate(rows))
    return f"<table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"
