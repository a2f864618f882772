"""Run seeded batches in this process, on workers or on a user's executor."""

from pyprob_like.parallel.jobs import Job, Task
from pyprob_like.parallel.runner import Runner, child_seed, seed_of, seed_sequence, supervise

__all__ = ["Job", "Runner", "Task", "child_seed", "seed_of", "seed_sequence", "supervise"]
