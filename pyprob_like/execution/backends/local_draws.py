"""Draws that executions make by themselves, with no pause.

A draw that is to come from its prior needs nothing from the controller. If it is one number from a common family, the
execution draws it on the spot and writes it into a log. The logs are read when the executions next pause, so that a
thousand draws of noise cost one round. Any other draw pauses as usual, and so does one with a doubtful parameter, which
`Batch` then checks.
"""

import math
import struct
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any

import numpy as np
from greenlet import getcurrent, greenlet

from pyprob_like import distributions as d
from pyprob_like.arrays import Array
from pyprob_like.execution.interface import Answer, Events
from pyprob_like.primitives import Head, Message
from pyprob_like.traces import Site
from pyprob_like.traces.comparison import PLAIN_NUMBERS

#: Draws one number, given a family's first and last parameter. It gives None if those are not clearly valid.
Sampler = Callable[[Any, Any], Any]

#: A row of a log: the index of the statement, the value, and the first and the last parameter.
_ROW = struct.Struct("4d")
#: Standard numbers are taken from NumPy so many at a time.
_BUFFER = 512
#: Counts up to here are drawn locally. A row's floats hold them, and NumPy's samplers are precise.
_LARGEST_COUNT = 2**33
#: A gamma draw with a lower concentration may round to zero, and a log-normal one may overflow beyond this exponent.
_LEAST_CONCENTRATION, _LARGEST_EXPONENT = 0.1, 700


class LocalDraws:
    """Logs the draws that a batch's executions make by themselves.

    Statements call `send` with their messages. It draws and logs the value if it can, and otherwise pauses.

    Args:
        pause: Hands a message to the controller, and returns the reply.
        allows: Whether a statement's values are to come from its own distribution. The site has no shape or family.
        rng: The source of the draws.
        most_draws: After so many draws with no pause an execution pauses all the same, so that limits are checked.
    """

    def __init__(
        self, pause: Callable[[Message], Any], allows: Callable[[Site], bool], rng: np.random.Generator, most_draws: int
    ) -> None:
        self._allows, self._samplers = allows, _samplers(rng)
        self._heads: list[Head] = []
        #: The rows that each execution's greenlet has written since they were last taken.
        self.logs: defaultdict[greenlet, bytearray] = defaultdict(bytearray)
        logs, pack, most_bytes = self.logs, _ROW.pack, most_draws * _ROW.size
        statements: dict[Head, tuple[int, Sampler | None]] = {}

        # This is a closure because it runs for every draw, and attributes would cost a fifth of its time.
        def send(message: Message) -> Any:
            head, params, datum_or_proposal = message
            try:
                index, sampler = statements[head]
            except KeyError:
                index, sampler = statements[head] = self._register(head)
            except TypeError:  # A name that cannot be hashed, which the controller reports.
                return pause(message)
            if sampler is not None and datum_or_proposal is None:
                first, last, log = params[0], params[-1], logs[getcurrent()]
                if type(first) in PLAIN_NUMBERS and type(last) in PLAIN_NUMBERS and len(log) < most_bytes:
                    try:
                        if (value := sampler(first, last)) is not None:
                            log += pack(index, value, first, last)
                            return value
                    except (ArithmeticError, struct.error):
                        pass
            return pause(message)

        self.send = send

    def gather(self, ids: Array, logs: Sequence[bytes | bytearray]) -> list[Answer]:
        """Turn the logs of the executions `ids` into the `drawn` of a `Round`."""
        table = np.frombuffer(b"".join(logs)).reshape(-1, 4)
        if not len(table):
            return []
        owners = ids.repeat(list(map(count_draws, logs)))
        indices, steps = table[:, 0].astype(np.int64), _positions_in_runs(owners)
        by_prefix: dict[str, list[int]] = {}
        for index in np.flatnonzero(np.bincount(indices)).tolist():
            by_prefix.setdefault(self._heads[index][1], []).append(index)
        if len(by_prefix) == 1 and len(used := next(iter(by_prefix.values()))) == 1:
            return [self._answer(used[0], table, owners, steps, steps)]
        drawn = []
        for used in by_prefix.values():
            rows = np.flatnonzero(np.isin(indices, used))
            counts = _positions_in_runs(owners[rows])
            for index in used:
                part = rows[is_here := indices[rows] == index]
                drawn.append(self._answer(index, table[part], owners[part], steps[part], counts[is_here]))
        return drawn

    def _answer(self, index: int, table: Array, ids: Array, steps: Array, counts: Array) -> Answer:
        """The events and the values of the log rows in `table`, which all come from the statement `index`."""
        kind, prefix, name, control, family, names = self._heads[index]
        values, *params = table.T[1:].copy()
        prior = family.from_columns(names, params[: len(names)])
        site = Site.of(kind, prefix, name or None, bool(control), prior)
        events = Events(site, ids, prior, steps=steps, counts=counts)
        return Answer(events, values.astype(np.int64) if family.discrete else values)

    def _register(self, head: Head) -> tuple[int, Sampler | None]:
        """Give a statement its index, and its sampler if it is to draw locally."""
        kind, prefix, name, control, family, names = head
        self._heads.append(head)
        sampler = self._samplers.get((family, names))
        has_names = isinstance(prefix, str) and isinstance(name, str | None)
        is_local = sampler is not None and has_names and self._allows(Site(kind, prefix, name or None, bool(control)))
        return len(self._heads) - 1, sampler if is_local else None


def count_draws(log: bytes | bytearray) -> int:
    """How many draws a log holds."""
    return len(log) // _ROW.size


def _positions_in_runs(ids: Array) -> Array:
    """For each row, how many earlier rows have its id. Equal ids must be adjacent."""
    starts = np.flatnonzero(np.diff(ids, prepend=-1))
    return (np.arange(len(ids)) - starts.repeat(np.diff(starts, append=len(ids)))).astype(np.int32)


def _buffered(draw: Callable[[int], Array]) -> Iterator[float]:
    """An endless stream of single numbers from `draw(size)`, which is called for many at a time."""
    return chain.from_iterable(iter(lambda: draw(_BUFFER).tolist(), None))


def _samplers(rng: np.random.Generator) -> dict[tuple[Any, tuple[str, ...]], Sampler]:
    """The sampler for each family and the names of its parameters.

    A sampler also gives None if its value is not strictly inside the support, as happens when a parameter is invalid
    or extreme. The draw then pauses.
    """
    uniforms, normals = _buffered(rng.random), _buffered(rng.standard_normal)
    exponentials, inf = _buffered(rng.standard_exponential), math.inf

    def uniform(low: float, high: float) -> float | None:
        value = low + (high - low) * next(uniforms)
        return float(value) if low < value < high else None

    def normal(loc: float, scale: float) -> float | None:
        value = loc + scale * next(normals)
        return float(value) if scale > 0 and -inf < value < inf else None

    def log_normal(loc: float, scale: float) -> float | None:
        is_safe = scale > 0 and abs(loc) + 10 * scale < _LARGEST_EXPONENT
        return math.exp(loc + scale * next(normals)) if is_safe else None

    def exponential(rate: float, _: float) -> float | None:
        return value if rate > 0 and 0 < (value := next(exponentials) / float(rate)) < inf else None

    def gamma(concentration: float, rate: float) -> float | None:
        if not (concentration >= _LEAST_CONCENTRATION and 0 < rate < _LARGEST_COUNT):
            return None
        return value if 0 < (value := rng.standard_gamma(concentration) / float(rate)) < inf else None

    def bernoulli(probs: float, _: float) -> int | None:
        return int(next(uniforms) < probs) if 0 <= probs <= 1 else None

    def discrete_uniform(low: int, high: int) -> int | None:
        is_valid = -_LARGEST_COUNT < low <= high < _LARGEST_COUNT and low % 1 == high % 1 == 0
        return int(rng.integers(int(low), int(high) + 1)) if is_valid else None

    def poisson(rate: float, _: float) -> int | None:
        return int(rng.poisson(rate)) if 0 <= rate < _LARGEST_COUNT else None

    def binomial(total_count: int, probs: float) -> int | None:
        is_valid = 0 <= total_count < _LARGEST_COUNT and total_count % 1 == 0 and 0 <= probs <= 1
        return int(rng.binomial(int(total_count), probs)) if is_valid else None

    samplers: dict[Any, Sampler] = {
        d.Uniform: uniform,
        d.Normal: normal,
        d.LogNormal: log_normal,
        d.Exponential: exponential,
        d.Gamma: gamma,
        d.Bernoulli: bernoulli,
        d.DiscreteUniform: discrete_uniform,
        d.Poisson: poisson,
        d.Binomial: binomial,
    }
    return {(family, family.names): sampler for family, sampler in samplers.items()}
