"""Simulators in other processes and languages.

The controller is the process that runs inference. It talks to simulators over ZeroMQ, in one of two dialects that
docs/protocol.md describes: stock PPX 1.0, with one execution in each process, or the batch extension, with many.

    model                              `RemoteModel`, which picks the back end for the simulator's dialect.
    stock, stock_codec                 The back end for PPX 1.0, and its messages.
    multiplexed, backlog, batch_codec  The back end for the batch extension, its queued events, and its messages.
    pool, link, launcher, keys         Connections, the processes behind them, and their encryption.
    wire, families                     What both dialects need to read and write messages.
    serving/                           The simulator's side, for a Python model.
    client/, compiling                 The simulator's side, for C, C++ and Fortran.
"""

from pyprob_like.remote.model import RemoteModel

__all__ = ["RemoteModel"]
