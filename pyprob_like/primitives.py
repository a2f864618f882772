"""The statements that a simulator calls.

Under inference each one hands a message to `controller`, which pauses the execution until it has the reply.
Otherwise the simulator is a plain function, and draws from NumPy's global generator.
"""

from collections.abc import Callable
from contextvars import ContextVar
from sys import _getframe
from typing import Any, Self, TypeVar

import numpy as np

from pyprob_like.call_sites import call_site
from pyprob_like.distributions import Distribution
from pyprob_like.distributions.conversion import as_distribution
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.errors import ArgumentError, SimulatorError, require_count
from pyprob_like.traces import FACTOR, LOOP, OBSERVE, SAMPLE, TAG, TRY

#: (kind, prefix, name, control, family, parameter names). Messages with equal heads are gathered into arrays.
Head = tuple[str, str, str | None, bool, Any, tuple[str, ...]]
#: (head, parameters, value). Plain tuples, because this is the hottest path in the package.
Message = tuple[Head, tuple[Any, ...], Any]

controller: ContextVar[Callable[[Message], Any] | None] = ContextVar("controller", default=None)
#: Runs the loop of a `scan` for an execution that may be forked.
scanner: ContextVar[Callable[[Callable[[Any, int], Any], Any, int], Any] | None] = ContextVar("scanner", default=None)
#: Takes the place of `repeat` for a call that serves many executions.
repeater: ContextVar[Callable[..., Any] | None] = ContextVar("repeater", default=None)

State = TypeVar("State")
Value = TypeVar("Value")


class InlineProposal:
    """The value of a `sample` message. It is no part of what a simulator means, so replays do not look into it."""

    __slots__ = ("given",)

    def __init__(self, given: Any) -> None:
        self.given = given

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def needs_data(self) -> bool:
        """Whether it is a function of the data, and not a distribution."""
        return callable(self.given) and not Foreign.fits(self.given)


def sample(
    dist: Any, name: str | None = None, address: str | None = None, control: bool = True, *, proposal: Any = None
) -> Any:
    """Draw a latent: a float, an int or an array.

    With `control=False` the draw always comes from `dist`, and costs no step of the network. Inference draws from a
    `proposal` in place of `dist`, and weights by their ratio. That is a distribution, or a function that takes the
    observations and returns one.
    """
    if not isinstance(dist, Distribution):
        dist = as_distribution(dist)
    if proposal is not None:
        if not control:
            raise ArgumentError("A draw with control=False always comes from its prior, so it takes no proposal")
        proposal = InlineProposal(proposal)
    send = controller.get()
    prefix = address or name or call_site(_getframe(1))
    if send is None:
        return _draw(SAMPLE, name or prefix, dist)
    return send(((SAMPLE, prefix, name, control, type(dist), dist.names), dist.params, proposal))


def observe(dist: Any, value: Any = None, name: str | None = None, address: str | None = None) -> Any:
    """Mark an output. Returns the datum when conditioning, and a draw when simulating.

    The datum is the observation under `name` if there is one, and otherwise `value`.
    """
    if not isinstance(dist, Distribution):
        dist = as_distribution(dist)
    send = controller.get()
    prefix = address or name or call_site(_getframe(1))
    if send is None:
        return _draw(OBSERVE, name or prefix, dist)
    return send(((OBSERVE, prefix, name, False, type(dist), dist.names), dist.params, value))


def factor(log_weight: float) -> None:
    """Add to the log weight of this execution. Minus infinity rules it out."""
    send = controller.get()
    if send is not None:
        send(((FACTOR, call_site(_getframe(1)), None, False, None, ()), (), log_weight))


def tag(value: Any, name: str) -> None:
    """Record a derived quantity, to be read back as `posterior[name]`."""
    send = controller.get()
    if send is not None:
        send(((TAG, name, name, False, None, ()), (), value))


def scan(step: Callable[[State, int], State], state: State, n: int) -> State:
    """Run `state = step(state, t)` for `t` in `range(n)`, and return the last state.

    SMC forks such a loop from a deep copy of its state, and not by replaying it from the start. So `step` may change
    the state in place, but must change nothing else.
    """
    n = require_count("The n of scan", n, least=0)
    if (run := scanner.get()) is not None:
        return run(step, state, n)
    for t in range(n):
        state = step(state, t)
    return state


def rejection(
    draw: Callable[[], Value], accept: Callable[[Value], Any], *, extra_tries: int = 5, extra_loops: int = 5
) -> Value:
    """Call `draw()` until `accept` is true of its result, and return that.

    Only the accepted draws are kept and learned from. To weight them, inference with a network also runs some extra
    tries and whole loops, and forgets them. So neither function may change anything outside itself.
    """
    sizes = (require_count("extra_tries", extra_tries), require_count("extra_loops", extra_loops))
    return (repeater.get() or repeat)(draw, accept, call_site(_getframe(1)), sizes)


def repeat(draw: Callable[[], Value], accept: Callable[[Value], Any], prefix: str, sizes: tuple[int, int]) -> Value:
    """The loop of `rejection`."""
    send = controller.get()
    if send is not None:
        send(((LOOP, prefix, None, False, None, ()), (), sizes))
    while True:
        accepted = bool(accept(value := draw()))
        if accepted if send is None else not send(((TRY, prefix, None, False, None, ()), (), accepted)):
            return value


def answer_alone(message: Message, rng: np.random.Generator | None = None) -> Any:
    """What a statement gives outside of inference."""
    (kind, prefix, name, _, family, names), params, value = message
    if kind not in (SAMPLE, OBSERVE):
        return kind == TRY and not value
    (drawn,) = _draw(kind, name or prefix, family.stack(names, [params]), rng)
    return drawn if drawn.ndim else drawn.item()


def _draw(kind: str, label: str, dist: Distribution, rng: np.random.Generator | None = None) -> Any:
    try:
        return dist.sample(rng)
    except ArgumentError as error:
        raise SimulatorError(f"At {kind} {label!r}, {error}.") from None
