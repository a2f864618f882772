"""Check that the copies of a program are independent, and interchangeable.

Each check gives the same draws to several runs, and compares what they do.

- **Noise.** If the runs of one process differ, the program has a generator of its own. If another process then goes
  through the very same sequence, the two were seeded alike, by default or from the clock.
- **Addresses.** If no two processes have the same address for a draw, and only a number differs, that is a pointer.
- **Files.** Two copies may rewrite one file. And a run that repeats itself alone may differ beside another.

A check costs few runs unless it has a suspect, and then goes on until chance is ruled out. It can find a fault, but
cannot show that there is none, so it never says so.
"""

import math
import os
import re
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from itertools import combinations, islice, product
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from pyprob_like.arrays import Array, stack_values
from pyprob_like.errors import ProtocolError, SimulatorError
from pyprob_like.execution import Batch, Events, Executions, Restart, Simulator, run_forward
from pyprob_like.execution.batch import answer_from_prior
from pyprob_like.progress import announce
from pyprob_like.remote.launcher import placeholders_in
from pyprob_like.remote.link import Link
from pyprob_like.remote.pool import ConnectionPool
from pyprob_like.traces import TAG
from pyprob_like.traces.comparison import event_arrays

#: A phrase that says why a posterior is not reliable, and the advice that goes with it.
Concern: TypeAlias = tuple[str, str]
#: Opens the executions of a batch of some size on a pool.
Opener: TypeAlias = Callable[[ConnectionPool, int, np.random.Generator], Executions]

#: Every copy has one run, and so many of them have more.
_COPIES_FOLLOWED = 3
#: A check with no suspect has this many rounds, or as few as will do once it has taken this long.
_ROUNDS, _SECONDS = 8, 1.0
#: A suspect is followed for at most this many rounds, and is reported at these odds against chance.
_MOST_ROUNDS, _ODDS = 64, 5000
#: If a run fails, other draws are tried, up to so many in all and for up to this long.
_ATTEMPTS, _SECONDS_FOR_ATTEMPTS = 12, 5.0
#: Bounds on the search for shared files: the entries of a folder, and the bytes that are read from the start of a file.
_MOST_ENTRIES, _HEAD_BYTES = 5000, 4096
#: The times of files are no finer than this.
_FILE_CLOCK_SECONDS = 0.011

_NUMBER = re.compile(r"(0x)?[0-9a-f]*\d[0-9a-f]*", re.IGNORECASE)
#: Where 64-bit Linux puts a program, its heap and its libraries, at random for each process.
_POINTER = re.compile(r"0x0*(5[5-9a-f]|6[0-5]|7[0-9a-f]|aaa|fff)[0-9a-f]{9,10}\b", re.IGNORECASE)

_POINTER_ADVICE = (
    "Such a draw is another site in each process, so neither a network nor MH can follow it. Give the draws names, or "
    "turn address randomisation off by starting the command with `setarch -R`."
)
_SEED_ADVICE = (
    "Its own generator has a default seed, or one from the clock. Seed it from {seed} in the command, or from "
    "PYPROB_LIKE_SEED in the environment of a launched program. If what changes from run to run is not random, such as "
    "a global that is never reset, use restart=True (--restart) with reentrant=True (--reentrant), which skips "
    "this check."
)
_FILE_ADVICE = "Give each copy its own files, with {copy} in the command, or run one copy."


class _Run(NamedTuple):
    """What one execution did."""

    #: The prefix of each of its events.
    prefixes: tuple[str, ...]
    #: A hash of the numbers that it sent, for each prefix, and under "" for its result.
    numbers: dict[str, int]


def check_copies(
    model: Simulator, pool: ConnectionPool, open_on: Opener, *, noise: bool, files: bool
) -> tuple[Concern, ...]:
    """Check the `noise` with the addresses, and the `files`. Copies that disturb each other are an error."""
    pool.acquire()
    first = pool.links[0]
    if len(pool.links) == 1 and not first.endpoint.command:  # The others were listening, and have gone.
        pool.release()
        return ()
    # Fresh processes stand for those that a link has in turn, and for those of workers.
    is_temporary = pool.restarts or len(pool.links) == 1
    links = [first, Link(first.endpoint, first.limits, first.copy + 1)] if len(pool.links) == 1 else list(pool.links)
    copies = _Copies(model, pool, open_on)
    try:
        if is_temporary:
            pool.close()
        links = links[:_COPIES_FOLLOWED] if is_temporary else links
        concerns = _check_noise_and_addresses(copies, links) if noise else []
        return (*concerns, *(_check_files(copies, links[:2]) if files else ()))
    finally:
        for link in links if is_temporary else ():
            link.close()
        pool.release()


def pointer_notice(batch: Batch) -> str | None:
    """A warning for the first address in a batch that looks as if it holds a pointer, if there is one."""
    for prefix in dict.fromkeys(events.site.prefix for events, _ in batch.journal.groups()):
        if _POINTER.search(prefix):
            return (
                f"The address {prefix!r} of the simulator {batch.model.name} seems to hold a pointer. {_POINTER_ADVICE}"
            )
    return None


class _Copies(Simulator):
    """Runs one execution on each of some links of a model's pool, with draws that can be repeated."""

    def __init__(self, model: Simulator, pool: ConnectionPool, open_on: Opener) -> None:
        self.name, self.limits = model.name, model.limits
        self.pool = pool
        #: Whether every run gets a fresh process.
        self.runs_once = False
        self._model, self._open_on, self._part = model, open_on, pool
        # The seeds that go to the batch extension differ from run to run, as they do in a query.
        self._rng = np.random.default_rng(0)

    def open_executions(self, size: int, rng: np.random.Generator, forking: bool = False) -> Executions:
        return self._open_on(self._part, size, rng)

    def can_fork(self, size: int) -> bool:
        return False

    def run(self, links: Sequence[Link], seeds: Sequence[int]) -> list[_Run] | None:
        """Run the links side by side, each with the draws that its seed gives. Returns None if any fails.

        The processes that we launched are then stopped, so that all start again in step. One that was listening cannot
        be, and the query would not learn why it has gone, so its failure follows the model's policy.
        """
        rngs = [np.random.default_rng(seed) for seed in seeds]

        def answer(batch: Batch, events: Events) -> Array:
            if events.prior is None:
                return answer_from_prior(batch, events)
            return np.concatenate([events.dist.take([row]).draw(rngs[i]) for row, i in enumerate(events.ids)])

        is_launched = bool(links[0].endpoint.command)
        if not is_launched and not all(link.is_open for link in links):
            return None
        self._part = self.pool.part(links)
        self._model.run_timer.runs += len(links)
        if self.runs_once:
            self._part.close()
        try:
            with Batch(self, len(links), self._rng) as batch:
                run_forward(batch, answer=answer)
        except (SimulatorError, Restart) as error:
            if is_launched:
                self._part.close()
            elif isinstance(error, ProtocolError) or self._model.on_failure == "raise":
                raise
            return None
        return [_summarise(batch, i) for i in range(len(links))]


def _summarise(batch: Batch, i: int) -> _Run:
    """Reduce an execution to what is compared. Whole numbers in tags and results are left out: they may count runs."""
    (steps,) = batch.journal.history(np.array([i]))
    sent = [
        (events.site.prefix, events.site.kind == TAG, array[row : row + 1])
        for events, row, _ in steps
        for array in event_arrays(events)
    ]
    numbers: dict[str, int] = {}
    for prefix, is_report, array in [*sent, ("", True, stack_values([batch.returned[i]]))]:
        if array.dtype != object:
            values = array.astype(np.float64)
            values = values[values != np.round(values)] if is_report else values
            numbers[prefix] = hash((numbers.get(prefix, 0), values.tobytes()))
    return _Run(tuple(step.events.site.prefix for step in steps), numbers)


def _attempts() -> Iterator[int]:
    """The seeds of the draws to try, for as long as that is affordable."""
    deadline = time.monotonic() + _SECONDS_FOR_ATTEMPTS
    return (seed for seed in range(_ATTEMPTS) if not seed or time.monotonic() < deadline)


# Noise and addresses. A *history* is the list of one copy's runs, which all had the same draws.


def _check_noise_and_addresses(copies: _Copies, links: Sequence[Link]) -> list[Concern]:
    for seed in _attempts():
        if (first_runs := copies.run(links, [seed] * len(links))) is None:
            continue
        # Copies whose first runs agree are the ones that may share a seed.
        keys = [tuple(run.numbers.items()) for run in first_runs]
        followed = sorted(range(len(links)), key=lambda i: (-keys.count(keys[i]), keys.index(keys[i])))
        histories = {links[i]: [first_runs[i]] for i in followed[:_COPIES_FOLLOWED]}
        if (concerns := _follow(copies, histories, seed)) is None:
            if len(histories[links[followed[0]]]) == 1:
                break  # It fails in its second run, and the query will say so.
            continue
        if not concerns and copies.pool.restarts and _repeat_when_restarted(copies, links, seed, first_runs):
            return [("its traces share their noise, which depends on the copy's number alone", _SEED_ADVICE)]
        return concerns
    return []


def _repeat_when_restarted(copies: _Copies, links: Sequence[Link], seed: int, first_runs: list[_Run]) -> bool:
    """Whether the copies' first runs differ from one another, yet are the same each time that they are started."""
    if all(run == first_runs[0] for run in first_runs):
        return False
    copies.runs_once = True
    return all(copies.run(links, [seed] * len(links)) == first_runs for _ in range(_ROUNDS))


def _follow(copies: _Copies, by_link: dict[Link, list[_Run]], seed: int) -> list[Concern] | None:
    """Lengthen the histories until there is a finding or no suspect. Returns None if a run fails."""
    links, histories, deadline = list(by_link), list(by_link.values()), time.monotonic() + _SECONDS
    while len(histories[0]) < _MOST_ROUNDS:
        if copies.runs_once and any(a[-1] == b[-1] for a, b in combinations(histories, 2)):
            time.sleep(1.02 - time.time() % 1)  # A seed from the clock changes only with the second.
        if (runs := copies.run(links, [seed] * len(links))) is None:
            if copies.runs_once or not copies.pool.restarts:
                return None
            copies.runs_once = True
            continue
        for history, run in zip(histories, runs, strict=True):
            history.append(run)
        odds, addresses, has_all_rounds = (
            _odds_of_shared_noise(histories),
            _pointers(histories),
            len(history) >= _ROUNDS,
        )
        if odds >= _ODDS or (addresses and has_all_rounds):
            break
        # Copies that have just come to agree need one more run to show whether they vary together.
        begin_to_agree = len(history) == 2 and any(a[0] != b[0] and a[1] == b[1] for a, b in combinations(histories, 2))
        if not (odds or addresses or begin_to_agree) and (has_all_rounds or time.monotonic() > deadline):
            break
    concerns = []
    if _odds_of_shared_noise(histories) >= _ODDS:
        who = "its traces" if copies.pool.restarts else "the simulator's copies"
        concerns.append((f"{who} share their noise", _SEED_ADVICE))
    if addresses := _pointers(histories):
        concerns.append(
            (f"the simulator's addresses hold each process's own pointers, as {addresses} do", _POINTER_ADVICE)
        )
    never_varies = all(run == histories[0][0] for history in histories for run in history)
    if copies.runs_once and never_varies and "seed" not in placeholders_in(links[0].endpoint.command):
        announce(
            f"The simulator {copies.name} runs once in a process, so it cannot be checked for a random generator "
            "with a fixed seed. If it has one, every trace has the same noise and the posterior is wrong: pass it "
            "{seed}."
        )
    return concerns


def _odds_of_shared_noise(histories: Sequence[Sequence[_Run]]) -> float:
    """The odds against chance that two copies sent the same varying sequence of numbers. Zero if none did.

    Independent runs could have come in any order, so the odds are the number of distinct orders of that sequence,
    divided by the number of comparisons. The sequences are also compared without their first runs, since two copies
    that take their seeds from the clock may have made those runs in different seconds.
    """
    prefixes = {prefix for history in histories for run in history for prefix in run.numbers}
    comparisons, most_orders = list(product(prefixes, combinations(histories, 2), (0, 1))), 0
    for prefix, pair, start in comparisons:
        left, right = ([run.numbers.get(prefix) for run in history[start:]] for history in pair)
        if left == right and len(counts := Counter(left)) > 1:
            orders = math.factorial(len(left)) // math.prod(map(math.factorial, counts.values()))
            most_orders = max(most_orders, orders)
    return most_orders / max(1, len(comparisons))


def _pointers(histories: Sequence[Sequence[_Run]]) -> str:
    """Two copies' addresses for an event, if no copies ever have the same and only numbers differ. Otherwise empty."""
    for at_event in zip(
        *(zip(*(run.prefixes for run in history), strict=False) for history in histories), strict=False
    ):
        are_disjoint = all(set(a).isdisjoint(b) for a, b in combinations(at_event, 2))
        if are_disjoint and len({_NUMBER.sub("", prefix) for prefixes in at_event for prefix in prefixes}) == 1:
            return f"{at_event[0][0]!r} and {at_event[1][0]!r}"
    return ""


# Files.


def _check_files(copies: _Copies, links: Sequence[Link]) -> list[Concern]:
    """Run two copies one after the other and watch the files, and then see whether they disturb each other."""
    is_watched, copies.runs_once = bool(links[0].endpoint.command), copies.pool.restarts
    for seed in _attempts():
        runs, rewritten, heads = [], None, {}
        for link in links:
            before = _modification_times() if is_watched else {}
            time.sleep(_FILE_CLOCK_SECONDS)
            if (alone := copies.run([link], [seed])) is None:
                break
            runs += alone
            changed = {path for path, _ in _modification_times().items() - before.items()} if is_watched else set()
            if rewritten is None:
                rewritten, heads = changed, {path: _head(path) for path in changed}
            else:
                rewritten = {path for path in rewritten & changed if not _was_appended_to(path, heads[path])}
        else:
            files = " and ".join(map(repr, sorted(rewritten or ())[:3]))
            if runs[0] == runs[1] and _disturb_each_other(copies, links, seed, runs[0]):
                cause = f"They all write {files}." if files else "Most often they share a scratch file."
                raise SimulatorError(
                    f"The copies of the simulator {copies.name} disturb each other: a run that repeats itself alone "
                    f"went another way beside a second copy. {cause} {_FILE_ADVICE}"
                )
            advice = (
                f"{_FILE_ADVICE} If no run reads what is written there, reentrant=True (--reentrant) skips this check."
            )
            return [(f"the simulator's copies all write {files}", advice)] if files else []
    return []


def _disturb_each_other(copies: _Copies, links: Sequence[Link], seed: int, alone: _Run) -> bool:
    """Whether the run with this seed differs again and again beside one with other draws, and never when alone."""
    differences, deadline = 0, time.monotonic() + _SECONDS
    for trial in range(_MOST_ROUNDS):
        # The copies take turns, because the last to write a file reads back what it wrote.
        seeds = [seed, _ATTEMPTS + trial] if trial % 2 == 0 else [_ATTEMPTS + trial, seed]
        together = copies.run(links, seeds)
        differences += together is not None and together[trial % 2] != alone
        if not differences:
            if trial + 1 >= _ROUNDS or time.monotonic() > deadline:
                return False
        elif copies.run([links[trial % 2]], [seed]) != [alone]:
            return False
        elif 2**differences >= _ODDS:
            return True
    return False


def _modification_times() -> dict[str, int]:
    """When each file was last written, in the temporary folder, the working folder and the folders directly in that."""
    entries = _entries(".")
    folders = [entry.path for entry in entries if os.path.isdir(entry) and not entry.name.startswith(".")]  # noqa: PTH112
    entries += islice((entry for folder in folders for entry in _entries(folder)), _MOST_ENTRIES)
    times = {}
    for entry in [*entries, *_entries(tempfile.gettempdir())]:
        with suppress(OSError):
            if entry.is_file() and entry.stat().st_uid == os.getuid():
                times[str(Path(entry).absolute())] = entry.stat().st_mtime_ns
    return times


def _entries(folder: str) -> list[os.DirEntry[str]]:
    with suppress(OSError), os.scandir(folder) as entries:
        return list(islice(entries, _MOST_ENTRIES))
    return []


def _head(path: str) -> tuple[int, bytes]:
    """The size of a file, and its first bytes."""
    with suppress(OSError), Path(path).open("rb") as file:
        return os.fstat(file.fileno()).st_size, file.read(_HEAD_BYTES)
    return 0, b""


def _was_appended_to(path: str, earlier: tuple[int, bytes]) -> bool:
    """Whether a file has only grown since its `_head` was the `earlier` one, as a log does."""
    size, start = _head(path)
    return size > earlier[0] and start.startswith(earlier[1])
