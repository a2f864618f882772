"""Run by torchrun. Only rank 1 ever meets the rare branch, and it is killed once."""

import os
import signal
import socket
from itertools import count
from pathlib import Path

import psutil

import pyprob_like as pp
from pyprob_like.distributions import Normal
from tests.models import g

RANK, calls = int(os.environ["RANK"]), count()


def simulator():
    call = next(calls)
    if RANK == 1 and call == 6000 and not Path("killed").exists():
        Path("killed").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    if RANK == 1 and call % 500 == 499:
        # So many that the gradients of the last do not go with the first message of a step.
        rare = sum(pp.sample(Normal(0, 1), name=f"rare{index}") for index in range(34))
        pp.observe(Normal(rare, 1), name="rare_reading")
    return g()


network = pp.train(
    pp.Model(simulator, reentrant=True), 16_001, checkpoint=pp.Checkpoint("state.h5", 0.2), log_dir="log"
)
network.save(f"rank{RANK}.h5")
Path(f"calls{RANK}").write_text(str(next(calls)))

# The connection to the other rank must not outlast a silent host.
sockets = [
    socket.fromfd(each.fd, each.family, each.type) for each in psutil.Process().net_connections("tcp") if each.raddr
]
assert any(each.getsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT) for each in sockets)
