"""The key that a controller and a simulator share: a CURVE secret key, as one line of Z85."""

import os
from pathlib import Path
from typing import NamedTuple

import zmq

from pyprob_like.errors import ArgumentError
from pyprob_like.storage import PathLike

_Z85_KEY_LENGTH = 40
#: No more bytes are read, in case a large file is given by mistake.
_LONGEST_FILE = 4096


class CurveKey(NamedTuple):
    """A key pair for ZeroMQ's CURVE encryption. Both sides use the same pair, and its repr hides the secret."""

    public: bytes
    secret: bytes

    def __repr__(self) -> str:
        return "<Key>"


def write_key(path: PathLike) -> None:
    """Make a key in a new file that only its owner can read."""
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(zmq.curve_keypair()[1] + b"\n")


def read_key(path: PathLike) -> CurveKey:
    """Read the secret key in a key file, and derive its public key."""
    with Path(path).open("rb") as file:
        secret = file.read(_LONGEST_FILE).strip()
    try:
        if len(secret) == _Z85_KEY_LENGTH:
            return CurveKey(zmq.curve_public(secret), secret)
    except (zmq.ZMQError, ValueError):
        pass
    raise ArgumentError(f"{path} is not a key file. Make one with: pyprob-like keygen FILE")
