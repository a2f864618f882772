"""Run seeded batches in this process, on workers or on a user's executor.

`jobs` defines the unit of work, and `runner` hands it out. `workers` runs it in other processes, `consistency` checks
that those have the same simulator, `independence` that they share no file and no noise, and `spare_workers` keeps them
between runs. `signals` defers Ctrl-C, and `keepalive` ends the wait for a host that has gone silent.
"""

from pyprob_like.parallel.jobs import Job, Task, child_seed, seed_of, seed_sequence
from pyprob_like.parallel.keepalive import keepalive_for_new_connections
from pyprob_like.parallel.runner import Runner, supervise
from pyprob_like.parallel.signals import DeferredSignals

__all__ = [
    "DeferredSignals",
    "Job",
    "Runner",
    "Task",
    "child_seed",
    "keepalive_for_new_connections",
    "seed_of",
    "seed_sequence",
    "supervise",
]
