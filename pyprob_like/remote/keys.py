"""The key that a controller and a simulator share: a CURVE secret key, as one line of Z85."""

import os
from pathlib import Path
from typing import NamedTuple

import zmq

from pyprob_like.errors import ArgumentError
from pyprob_like.storage import PathLike


class Key(NamedTuple):
    public: bytes
    secret: bytes

    def __repr__(self) -> str:
        return "<Key>"


def write_key(path: PathLike) -> None:
    """Make a key in a new file that only its owner can read."""
    with os.fdopen(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "wb") as file:
        file.write(zmq.curve_keypair()[1] + b"\n")


def read_key(path: PathLike) -> Key:
    secret = Path(path).read_bytes().strip()
    try:
        if len(secret) == 40:
            return Key(zmq.curve_public(secret), secret)
    except (zmq.ZMQError, ValueError):
        pass
    raise ArgumentError(f"{path} is not a key file. Make one with: pyprob-like keygen FILE")
