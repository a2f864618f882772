"""`RemoteModel`, the `Simulator` whose executions run in other processes.

It holds the user's settings and a pool of connections. For each batch it opens the back end of the dialect that was
agreed in the handshake, so inference treats it like any other model.
"""

import math
import os
import shlex
import sys
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np

from pyprob_like.arrays import Array
from pyprob_like.errors import ArgumentError, SimulatorError, require_count, warn
from pyprob_like.execution import Batch, Executions, Limits, Simulator
from pyprob_like.execution.audit import replays_allowed
from pyprob_like.execution.code_digest import code_digest
from pyprob_like.parallel import spare_workers
from pyprob_like.remote.copies import check_copies, pointer_notice
from pyprob_like.remote.keys import read_key
from pyprob_like.remote.link import Endpoint
from pyprob_like.remote.multiplexed import MultiplexedExecutions
from pyprob_like.remote.pool import ConnectionPool
from pyprob_like.remote.restarting import RestartingExecutions
from pyprob_like.remote.stock import StockExecutions
from pyprob_like.storage import PathLike

#: A launched program has at least this long to answer the handshake.
_MIN_STARTUP_SECONDS = 10.0
#: A batch of this size moves in two overlapping halves. In a smaller one, twice the rounds cost more than that gains.
_MIN_BATCH_TO_OVERLAP = 1000
#: The default batch size for a simulator whose executions are fibers.
_FIBER_BATCH_SIZE = 2048
#: The files that a command names are part of the model's digest, up to this size.
_MAX_DIGESTED_BYTES = 2**26
#: About how many executions a served Python model replays in the audit of a small batch.
_REPLAYS_IN_AUDIT = 3
#: A single process is one of many copies, as far as its noise goes, once it has failed and been started so often.
_FAILURES_BEFORE_CHECK = 3


class RemoteModel(Simulator):
    """A model whose simulator runs in other processes, which may be on other hosts or in other languages.

    The constructor connects to simulators that are already listening, and `RemoteModel.launch` starts them. The model
    is a context manager, which calls `close`.

    Args:
        address_or_list: Such as "tcp://host:5555" or "ipc:///tmp/sim". A list is a pool of copies of one program.
        timeout: Seconds that an execution may take from one draw to the next.
        on_failure: With "discard", an execution that fails, crashes or times out gets weight zero and is counted.
        limits: Bounds on events per execution, executions per batch, and the sizes of messages and arrays.
        key: The path of the key file, if the simulators were started with one.
        reentrant: With False, each process has one execution at a time, as a simulator needs if its executions
            would share files. With True, nothing is checked for shared state, noise or files.
        extension: With False, speak PPX 1.0 even to a simulator that has the batch extension.

    Example:
        >>> import subprocess, sys
        >>> from pathlib import Path
        >>> _ = Path("coin.py").write_text('''
        ... import pyprob_like as pp
        ... def model():
        ...     return pp.sample(pp.distributions.Bernoulli(0.5), name="heads")
        ... ''')
        >>> server = subprocess.Popen([sys.executable, "-m", "pyprob_like", "serve", "coin.py:model", "ipc://coin"])
        >>> with pp.RemoteModel("ipc://coin") as model:
        ...     pp.simulate(model, 5, seed=0)["heads"].shape
        (5,)
        >>> server.terminate()
        >>> _ = server.wait()
    """

    reentrant: bool | None
    overhead_per_event = 1e-3
    _is_closed = _noise_is_checked = _files_are_checked = _pointers_are_reported = False

    def __init__(
        self,
        address_or_list: str | Sequence[str],
        *,
        timeout: float = 60,
        on_failure: Literal["raise", "discard"] = "raise",
        limits: Limits | None = None,
        key: PathLike | None = None,
        reentrant: bool | None = None,
        extension: bool = True,
    ) -> None:
        addresses = list(address_or_list) if isinstance(address_or_list, list | tuple) else [address_or_list]
        well_formed = [address for address in addresses if isinstance(address, str) and "://" in address]
        if not addresses or len(set(well_formed)) < len(addresses):
            raise ArgumentError(
                f"RemoteModel takes an address such as 'tcp://127.0.0.1:5555', or a list of different ones, not "
                f"{address_or_list!r}. To start a program, use RemoteModel.launch."
            )
        secret = None if key is None else read_key(key)
        endpoints = [Endpoint(address, key=secret, extension=extension) for address in well_formed]
        self._connect(endpoints, timeout, on_failure, limits, reentrant)

    @classmethod
    def launch(
        cls,
        command: str | PathLike | Sequence[str | PathLike],
        *,
        processes: int = 1,
        timeout: float = 60,
        on_failure: Literal["raise", "discard"] = "raise",
        limits: Limits | None = None,
        reentrant: bool | None = None,
        extension: bool = True,
        restart: bool = False,
    ) -> Self:
        """Start copies of a simulator program, each with a private address, and connect to them.

        The processes end with this model, on any error, and with this process. After an error, the next query starts
        them again.

        Args:
            command: A list of arguments, or a line that is split as a shell would split it. No shell is run. In it
                `{address}` marks where the address goes, which is otherwise the last argument. `{copy}` is the copy's
                number from 0, and `{seed}` a seed of its own. The environment has them too, as `PYPROB_LIKE_ADDRESS`,
                `PYPROB_LIKE_COPY` and `PYPROB_LIKE_SEED`.
            processes: How many copies run at once.
            timeout: Seconds that an execution may take from one draw to the next.
            on_failure: With "discard", an execution that fails, crashes or times out gets weight zero and is counted.
            limits: Bounds on events per execution, executions per batch, and the sizes of messages and arrays.
            reentrant: With False, each process has one execution at a time. With True, nothing is checked for shared
                state, noise or files.
            extension: With False, speak PPX 1.0 even to a simulator that has the batch extension.
            restart: With True, each trace gets a fresh process, which speaks PPX 1.0. Its seed then follows from the
                query's, and the trace records it if the command has `{seed}`.

        Returns:
            The connected model. Use it in a `with` block, or call `close`.

        Example:
            >>> import sys
            >>> from pathlib import Path
            >>> _ = Path("die.py").write_text('''
            ... import pyprob_like as pp
            ... def model():
            ...     return pp.sample(pp.distributions.DiscreteUniform(1, 6), name="face")
            ... ''')
            >>> with pp.RemoteModel.launch([sys.executable, "-m", "pyprob_like", "serve", "die.py:model"]) as model:
            ...     pp.simulate(model, 5, seed=0)["face"].shape
            (5,)
        """
        try:
            words = shlex.split(command) if isinstance(command, str) else command
            arguments = [os.fspath(word) for word in ([words] if isinstance(words, os.PathLike) else words)]
        except (ValueError, TypeError) as error:
            raise ArgumentError(f"The command {command!r} is not a line or a list of arguments: {error}.") from None
        if not arguments:
            raise ArgumentError("The command is empty.")
        if restart not in (False, True):
            raise ArgumentError(f"restart must be True or False, not {restart!r}.")
        self = cls.__new__(cls)
        endpoint = Endpoint(command=arguments, extension=extension and not restart, restart=bool(restart))
        self._connect([endpoint] * require_count("processes", processes), timeout, on_failure, limits, reentrant)
        return self

    def close(self) -> None:
        """Disconnect, and stop the processes that were launched.

        Simulators that were already listening go on running. Using the model again reopens it, and the end of a `with`
        block closes it, as in the example of `launch`.
        """
        self._is_closed = True
        self._pool.close()
        spare_workers.dismiss(self)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __del__(self) -> None:
        if hasattr(self, "_pool"):
            self.close()

    def __repr__(self) -> str:
        return f"<RemoteModel {self.name}, {len(self._endpoints)} × {self._endpoints[0]}>"

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the settings without the connections, so that a copy in a worker launches its own processes."""
        if not self._endpoints[0].command:
            raise SimulatorError(
                "Simulators that are already listening cannot be shared by workers. List more addresses."
            )
        return {key: value for key, value in vars(self).items() if key != "_pool"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._pool = ConnectionPool(self, self._endpoints, is_in_worker=True)

    @property
    def isolated(self) -> bool:
        """Whether each process may hold only one execution at a time."""
        return self.reentrant is False

    @property
    def startup_timeout(self) -> float:
        """Seconds to wait for a handshake. A launched program may take longer to start than a short `timeout`."""
        return max(self.timeout, _MIN_STARTUP_SECONDS) if self._endpoints[0].command else self.timeout

    @property
    def can_stop_early(self) -> bool:
        return self._is_extended or self._pool.restarts

    @property
    def is_slow(self) -> bool:
        # Starting a process takes about as long as the threshold, so a timing would decide what a seed gives.
        return self._pool.restarts or super().is_slow

    @property
    def num_processes(self) -> int:
        return len(self._endpoints)

    def open_executions(self, size: int, rng: np.random.Generator, forking: bool = False) -> Executions:
        """Acquire the pool for one batch. Closing the executions releases it."""
        self._is_closed = False
        pool = self._pool
        if len(pool.links) > 1 or pool.runs_by_age.failures.total() >= _FAILURES_BEFORE_CHECK:
            self._check_copies(run_side_by_side=self.num_processes > 1)
        return self._open_on(pool, size, rng, forking)

    def prepare_for_workers(self) -> None:
        # A program that holds many executions at once would gain no new way to go wrong.
        if self._endpoints[0].command and (self.isolated or not self._is_extended):
            self._check_copies(run_side_by_side=True)

    def can_fork(self, size: int) -> bool:
        with closing(self.open_executions(size, np.random.default_rng(0))) as executions:
            return isinstance(executions, MultiplexedExecutions) and executions.can_fork()

    def audit_batch(self, batch: Batch, log_weights: Array) -> None:
        if not (self.concerns or self._pointers_are_reported) and (notice := pointer_notice(batch)):
            self._pointers_are_reported = True
            warn(notice)
        if not isinstance(batch.executions, MultiplexedExecutions) or self.reentrant is not None:
            return
        processes = self.num_processes
        if not self.is_slow or (batch.size > processes and replays_allowed(batch, _REPLAYS_IN_AUDIT * processes)):
            batch.executions.audit(np.arange(batch.size), log_weights)

    def audit_failure(self, batch: Batch, culprit: int) -> None:
        if isinstance(batch.executions, MultiplexedExecutions) and self.reentrant is None:
            batch.executions.audit(np.array([culprit]), np.zeros(1))

    @contextmanager
    def kept_closed(self) -> Iterator[None]:
        was_closed = self._is_closed
        try:
            yield
        finally:
            if was_closed:
                self.close()

    def abort_executions(self) -> None:
        if self._endpoints[0].command:
            self._pool.close(wait=False)
            spare_workers.dismiss(self)

    def code_digest(self) -> str:
        words = tuple(self._endpoints[0].command or ())
        return code_digest(self.name, words, *(Path(word).read_bytes() for word in words if _is_small_file(word)))

    def fingerprint(self) -> str | None:
        words = [word for word in self._endpoints[0].command or () if word != sys.executable]
        parts = [Path(word).read_bytes() if _is_small_file(word) else Path(word).name for word in words]
        return f"program {code_digest(*parts)}" if parts else None

    def _open_on(self, pool: ConnectionPool, size: int, rng: np.random.Generator, forking: bool = False) -> Executions:
        """Acquire a pool, and open the back end that suits it."""
        if pool.acquire().extended:
            overlaps = size >= _MIN_BATCH_TO_OVERLAP and not (forking or self.isolated)
            return MultiplexedExecutions(pool, size, rng, overlaps)
        return RestartingExecutions(pool, rng) if pool.restarts else StockExecutions(pool, rng)

    def _check_copies(self, run_side_by_side: bool) -> None:
        """Check that several processes are independent, unless that was done, and warn of what is found."""
        noise, files = not self._noise_is_checked, run_side_by_side and not self._files_are_checked
        if self.reentrant or not (noise or files):
            return
        concerns = check_copies(self, self._pool, self._open_on, noise=noise, files=files)
        self._noise_is_checked, self._files_are_checked = True, files or self._files_are_checked
        self.concerns += concerns
        for concern, advice in concerns:
            warn(f"Results from the simulator {self.name} are not reliable: {concern}. {advice}")

    def _connect(
        self,
        endpoints: list[Endpoint],
        timeout: float,
        on_failure: Literal["raise", "discard"],
        limits: Limits | None,
        reentrant: bool | None,
    ) -> None:
        """Check and store the settings, and make the first handshake, which gives the model its name."""
        if not isinstance(timeout, int | float) or not 0 < timeout <= math.inf:
            raise ArgumentError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        self._set_policy(on_failure, limits)
        self._endpoints = endpoints
        self.timeout = float(timeout)
        self.reentrant = reentrant
        self._pool = ConnectionPool(self, endpoints)
        greeting = self._pool.acquire()
        self._pool.release()
        self._is_extended = greeting.extended
        self.name = greeting.model or str(endpoints[0])
        if greeting.extended and "fibers" in greeting.system.split(" "):
            self.limits = self.limits._with_default_batch(_FIBER_BATCH_SIZE)


def _is_small_file(word: str) -> bool:
    return os.access(word, os.R_OK) and Path(word).is_file() and Path(word).stat().st_size <= _MAX_DIGESTED_BYTES
