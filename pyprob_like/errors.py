"""The errors and the warning category. Each message says what was wrong, where, and what to do."""

import contextlib
import sys
import warnings
from pathlib import Path
from typing import Any


class Error(Exception):
    """The base of every error that this package raises on purpose.

    A call that lacks an argument raises a plain `TypeError`, and a file that is absent or cannot be written an
    `OSError`.

    Attributes:
        network: If the error ended `train` or `focus`, the best network that was learned until then. Otherwise None.
    """

    network: Any = None


class ObservationError(Error):
    """The observed data are malformed, or are not what the simulator emits."""


class SimulatorError(Error):
    """An execution of the simulator failed."""


class ProtocolError(SimulatorError):
    """The other side of a connection sent something that the protocol does not allow. It is never discarded."""


class InferenceError(Error):
    """No posterior or network can be made from a run, for instance because every execution has weight zero."""


class NoLikelihood(InferenceError):
    """Data were given for a real output that has no noise."""


class NotDifferentiable(InferenceError):
    """A gradient was wanted of a simulator that has none."""

    #: Why not, as a clause.
    reason = ""
    #: The name of the draw or the output, if the cause is that executions differ in whether they have it.
    name = ""

    @classmethod
    def because(cls, reason: str) -> "NotDifferentiable":
        remedy = 'The method "auto" of infer and the objective "wake" of refine need no gradient.'
        error = cls(f"The simulator cannot be differentiated, because {reason}. {remedy}")
        error.reason = reason
        return error

    @classmethod
    def addresses_differ(cls, name: str) -> "NotDifferentiable":
        error = cls.because(f"whether sample {name!r} is reached, or its shape, changes with a continuous draw")
        error.name = name
        return error


class ReplayError(InferenceError):
    """A method needs the simulator to repeat itself given the same draws, and it did not."""

    #: The place at which the replay differed, as a phrase such as "at observe 'y'".
    where = ""

    @classmethod
    def at(cls, where: object) -> "ReplayError":
        """Build the error for a replay that first differed from the original execution at the site `where`."""
        error = cls(
            f"A replay with the same draws went another way at {where}. The simulator has hidden randomness, which "
            "bypasses sample, or keeps state from one execution to the next. SMC and MH must replay it. Draw through "
            "sample, or for noise from pp.Random(record=False) or the like; give its generator or its program a seed "
            'from pp.seed(), which is {{seed}} in a TOML file; or use the method "auto" or "pmmh".'
        )
        error.where = f"at {where}"
        return error


class FileFormatError(Error):
    """A file is damaged, of another kind, or from a newer release."""


class DamagedFileError(FileFormatError):
    """A file is cut short, or fails its checksums. The first line of the message says which."""

    @property
    def finding(self) -> str:
        """The first line of the message, which says what is damaged and leaves out the remedy."""
        return str(self).split("\n")[0]


class ArgumentError(Error, ValueError):
    """An option or a distribution's parameter has a value that it cannot have. This is also a `ValueError`."""


class UnknownNameError(Error, KeyError):
    """Traces were asked for a name that they do not hold. This is also a `KeyError`."""

    # KeyError would put the message in quotes.
    __str__ = Exception.__str__


class InferenceWarning(UserWarning):
    """The category of every warning that this package gives.

    Attributes:
        from_simulator: Whether the warning passes on a notice that a remote simulator sent.
    """

    from_simulator = False


def warn(message: str, *, from_simulator: bool = False) -> None:
    """Give an `InferenceWarning` that points at the user's own line, the innermost one outside this package."""
    warning = InferenceWarning(message)
    warning.from_simulator = from_simulator
    package = str(Path(__file__).parent)
    frame = sys._getframe()
    while frame.f_back is not None and frame.f_code.co_filename.startswith((package, contextlib.__file__)):
        frame = frame.f_back
    # With no registry, Python's once-per-line rule cannot hide the second unreliable posterior of a loop.
    module = frame.f_globals.get("__name__", "")
    warnings.warn_explicit(warning, InferenceWarning, frame.f_code.co_filename, frame.f_lineno, module)


def require_count(name: str, value: Any, least: int = 1) -> int:
    """Return the option `name` as an int, or raise an `ArgumentError` unless it is a whole number of at least `least`.

    1e5 is a count, while 0.5 and True are not.
    """
    try:
        valid = not isinstance(value, bool) and value == int(value) and value >= least
    except (TypeError, ValueError, OverflowError):
        valid = False
    if not valid:
        raise ArgumentError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)
