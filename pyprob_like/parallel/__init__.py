"""Run seeded batches in this process, on workers or on a user's executor.

`jobs` defines the unit of work, and `runner` hands it out. `workers` runs it in other processes, `consistency` checks
that those have the same simulator, and `spare_workers` keeps them between runs.
"""

from pyprob_like.parallel.jobs import Job, Task, child_seed, seed_of, seed_sequence
from pyprob_like.parallel.runner import Runner, supervise

__all__ = ["Job", "Runner", "Task", "child_seed", "seed_of", "seed_sequence", "supervise"]
