"""The simulations that `train` makes once and then passes over, where runs are too dear to use only once.

They are kept in memory, or with a checkpoint in a dataset beside it. A small file in that folder says which call they
were made for, so that no other call learns from them by accident.
"""

import itertools
import json
import shutil
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pyprob_like import storage
from pyprob_like.datasets import SimulatedSoFar, fill_folder, simulate_in_memory, simulate_spans
from pyprob_like.errors import ArgumentError, SimulatorError, warn
from pyprob_like.execution import Simulator
from pyprob_like.parallel import Runner, seed_sequence, supervise
from pyprob_like.traces import OBSERVE, Traces
from pyprob_like.training.options import DEFAULT_TRACES, RunOptions

#: Simulations are kept only if they take no more memory than this.
_MOST_BYTES = 2**30
#: How many executions of a fast simulator show whether it has an `Exact` output.
_PROBE_SIZE = 8
#: The file that says which call a folder's simulations were made for.
_CALL_FILE = "call.json"


def simulations_folder(checkpoint: storage.PathLike) -> Path:
    """The folder in which `train` keeps the simulations that belong to a checkpoint."""
    return Path(f"{checkpoint}.traces")


def keeps_simulations(model: Simulator, num_traces: int, passes: float | None, options: RunOptions, ranks: int) -> bool:
    """Whether `train` should make its simulations first and pass over them, and not use each once."""
    if passes == 1 or (passes is None and (ranks > 1 or num_traces >= DEFAULT_TRACES)) or num_traces < 2:
        return False
    remedy = "Make a dataset with simulate(model, n, path=...), and train on that."
    if ranks > 1:
        raise ArgumentError(f"Several ranks cannot keep a simulator's traces for more passes. {remedy}")
    if options.checkpoint is not None and Path(path := options.checkpoint.path).is_file():
        was_stored = storage.read_file(path, "checkpoint")[1]["settings"].get("using stored traces")
        return bool(was_stored) and (simulations_folder(path) / _CALL_FILE).exists()
    probe = supervise(model, 1, _probe)
    if probe.nbytes / len(probe) * num_traces > _MOST_BYTES:
        if passes is not None:
            raise ArgumentError(f"{num_traces:,} of these traces are too large to keep for more passes. {remedy}")
        return False
    has_exact_output = any(site.kind == OBSERVE and site.family == "Exact" for site in probe.columns)
    return passes is not None or model.is_slow or has_exact_output or _was_simulating(options)


def _was_simulating(options: RunOptions) -> bool:
    """Whether an earlier call began to keep simulations beside the checkpoint, and never got to training."""
    call = None if options.checkpoint is None else _read_call(simulations_folder(options.checkpoint.path))
    return call is not None and not call.get("trained")


def _probe(runner: Runner) -> Traces:
    """A few traces from the prior, or one of a slow simulator."""
    parts: list[Traces] = []
    for traces, _ in simulate_spans(runner, [range(1), range(1, _PROBE_SIZE)], seed_sequence(0), _PROBE_SIZE):
        parts.append(traces)
        if runner.model.is_slow:
            break
    return Traces.concatenate(parts)


@dataclass
class KeptSimulations:
    """The simulations of one call of `train`."""

    model: Simulator
    num_traces: int
    workers: int
    options: RunOptions
    #: What ended the simulations in memory before they were all made.
    stopped_by: KeyboardInterrupt | SimulatorError | None = None

    def make(self) -> Traces:
        """Make the traces that do not exist yet, and return them all.

        Traces in memory would be lost to Ctrl-C or an error, so those that exist by then are returned.
        """
        options = self.options
        if options.checkpoint is not None:
            folder = self._claim_folder(Path(options.checkpoint.path))
            return fill_folder(self.model, self.num_traces, folder, options.seed, self.workers, options.progress)
        so_far = SimulatedSoFar()
        try:
            root = seed_sequence(options.seed)
            return simulate_in_memory(self.model, self.num_traces, root, self.workers, None, options.progress, so_far)
        except (KeyboardInterrupt, SimulatorError) as error:
            if so_far.count.total - so_far.count.failed < 2:
                raise
            self.stopped_by = error
            warn(f"Simulating stopped after {so_far.count.total:,} of {self.num_traces:,} runs. Training uses those.")
            return so_far.traces()

    def note_training(self) -> None:
        """Record that the checkpoint has been written, so that deleting it means starting anew."""
        if self.options.checkpoint is not None and Path(path := self.options.checkpoint.path).exists():
            folder = simulations_folder(path)
            _write_call(folder, (_read_call(folder) or {}) | {"trained": True})

    def _claim_folder(self, checkpoint: Path) -> Path:
        """Return the folder beside the checkpoint, once it holds nothing but simulations of this call."""
        storage.check_writable(checkpoint)
        folder, seed = simulations_folder(checkpoint), self.options.seed
        call = {"num_traces": self.num_traces, "code": self.model.code_digest(), "seed": seed}
        if folder.exists():
            if (saved := _read_call(folder)) is None:
                if not folder.is_dir() or any(folder.glob("[!.]*")):
                    raise ArgumentError(
                        f"train keeps its simulations in {folder}, which holds something else. Move that away, or "
                        "name another checkpoint."
                    )
            elif not (difference := _difference(saved, call, checkpoint.exists())):
                return folder
            elif checkpoint.exists():
                raise ArgumentError(
                    f"{checkpoint} is the checkpoint of another run: {difference}. Delete it or name another, to start "
                    f"anew. To use its simulations, train on the folder {folder}."
                )
            else:
                names = (folder.with_name(f"{folder.name}-{number}") for number in itertools.count(1))
                moved = folder.rename(next(name for name in names if not name.exists()))
                warn(f"The simulations in {folder} are those of another run: {difference}. They are now in {moved}.")
        folder.mkdir(exist_ok=True)
        _write_call(folder, call)
        return folder


def remove_simulations(checkpoint: Path, keep: Path | None = None) -> None:
    """Remove the simulations that a checkpoint's run has learned from, unless their folder is `keep`."""
    folder = simulations_folder(checkpoint)
    if (_read_call(folder) or {}).get("trained") and not (keep is not None and folder.samefile(keep)):
        shutil.rmtree(folder)


def _difference(saved: dict[str, Any], call: dict[str, Any], has_checkpoint: bool) -> str:
    """A phrase that says why the simulations of the `saved` call are not for this one. It is empty if they are."""
    if saved.get("code") != call["code"]:
        return "the models differ (the code or its arguments have changed)"
    for key in ("num_traces", "seed"):
        if call[key] is not None and saved.get(key) != call[key]:
            return f"{key} was {saved.get(key)} and is now {call[key]}"
    return "its checkpoint is gone" if saved.get("trained") and not has_checkpoint else ""


def _read_call(folder: Path) -> dict[str, Any] | None:
    try:
        call = json.loads((folder / _CALL_FILE).read_bytes())
    except (OSError, ValueError):
        return None
    return call if isinstance(call, dict) else None


def _write_call(folder: Path, call: dict[str, Any]) -> None:
    storage.write_bytes(folder / _CALL_FILE, memoryview(json.dumps(call).encode()))
