"""Read observations from a JSON or a CSV file."""

import codecs
import json
import warnings
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

from pyprob_like.cli.tables import Names, read_table
from pyprob_like.errors import InferenceWarning, ObservationError
from pyprob_like.execution import Simulator, simulate
from pyprob_like.traces import OBSERVE, SAMPLE

if TYPE_CHECKING:
    from pyprob_like.nn import Network

_TRACES_FOR_NAMES = 100
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_observations(path: Path, names: Callable[[], Names]) -> Any:
    """Values by name, or a list of such mappings. `names` is called only for a table, to find its columns."""
    text = _decode(path)
    if not text.strip():
        raise ObservationError(f"{path} is empty.")
    if path.suffix.lower() == ".json" or text.lstrip().startswith(("{", "[")):
        return _read_json(path, text)
    return read_table(path, text, names())


def names_of(model: Simulator, network: "Network | None") -> Names:
    """The names that a few executions reach, and those that the network has seen."""
    with warnings.catch_warnings():
        # The run itself counts its failures.
        warnings.filterwarnings("ignore", ".* executions failed", InferenceWarning)
        sites = simulate(model, _TRACES_FOR_NAMES, seed=0).columns
    outputs = [site.label for site in sites if site.kind == OBSERVE] + ([] if network is None else network.observed)
    return Names(list(dict.fromkeys(outputs)), [site.label for site in sites if site.kind == SAMPLE])


def _decode(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8-sig")
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Digits are the same in every code page. A header that this garbles matches no name, and is reported.
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ObservationError(f"{path} is not text in a known encoding. Save it as CSV or JSON, in UTF-8.")
    return text


def _read_json(path: Path, text: str) -> Any:
    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        for name, count in Counter(name for name, _ in pairs).most_common(1):
            if count > 1:
                raise ObservationError(f"{path} has {name!r} {count} times. Give its values as one list.")
        return dict(pairs)

    try:
        content = json.loads(text, object_pairs_hook=without_repeats)
    except (ValueError, RecursionError) as error:
        raise ObservationError(f"{path} is not valid JSON: {error}.") from None
    items = content if isinstance(content, list) else [content]
    if not items or not all(isinstance(item, dict) for item in items):
        raise ObservationError(f'{path} must hold an object such as {{"y": [8, 9]}}, or a list of such objects.')
    return content
