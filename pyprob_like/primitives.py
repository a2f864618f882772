"""The statements that a simulator calls: `sample`, `observe`, `covariate`, `factor`, `tag`, `seed`, and two loops.

Under inference a statement hands a `Message` to the function in `controller`, which pauses the execution until it has
the reply. With no controller the simulator is a plain function, and draws from NumPy's global generator.
"""

from collections.abc import Callable
from contextvars import ContextVar
from sys import _getframe
from typing import Any, Self, TypeVar

import numpy as np
from numpy.random import mtrand

from pyprob_like.arrays import unwrap_scalar
from pyprob_like.call_sites import call_site
from pyprob_like.distributions import DiscreteUniform, Distribution
from pyprob_like.distributions.conversion import as_distribution
from pyprob_like.distributions.designs import Designs
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.errors import ArgumentError, SimulatorError, require_count
from pyprob_like.noise import close_shortcuts, renew_noise, shortcuts
from pyprob_like.traces import COVARIATE, FACTOR, LOOP, OBSERVE, SAMPLE, TAG, TRY
from pyprob_like.traces.traces import SEED

#: What identifies a statement: (kind, prefix, name, control, family, parameter names). Messages with equal heads are
#: gathered into arrays.
Head = tuple[str, str, str | None, bool, Any, tuple[str, ...]]
#: What a statement sends: (head, parameters, value). It is a plain tuple, because this is the package's hottest path.
Message = tuple[Head, tuple[Any, ...], Any]

#: The function that answers the messages of the current execution. It is None outside of inference.
controller: ContextVar[Callable[[Message], Any] | None] = ContextVar("controller", default=None)
#: The function that runs the loop of a `scan`, if the current execution may be forked.
scanner: ContextVar[Callable[[Callable[[Any, int], Any], Any, int], Any] | None] = ContextVar("scanner", default=None)
#: The function that runs the loop of a `rejection` in place of `repeat`, if one call serves many executions.
repeater: ContextVar[Callable[..., Any] | None] = ContextVar("repeater", default=None)

#: Outside of inference, the lists of designs that the latest call of a simulator has read, and where it read them.
_design_positions: dict[str, float] = {}

State = TypeVar("State")
Value = TypeVar("Value")


class InlineProposal:
    """The `proposal=` of a `sample` statement, which travels as the value of its message.

    It is no part of what a simulator means, so replays neither copy it nor look into it.
    """

    __slots__ = ("given",)

    def __init__(self, given: Any) -> None:
        self.given = given

    def __deepcopy__(self, memo: Any) -> Self:
        return self

    @property
    def needs_data(self) -> bool:
        """Whether the proposal is a function of the observations, and not yet a distribution."""
        return callable(self.given) and not Foreign.fits(self.given)


def sample(
    dist: Any, name: str | None = None, address: str | None = None, control: bool = True, *, proposal: Any = None
) -> Any:
    """Draw a latent variable.

    Args:
        dist: The prior: one of `pyprob_like.distributions`, a distribution from SciPy or torch, or any object that can
            draw and give a log density.
        name: The name under which traces and posteriors hold the draw.
        address: The prefix that identifies this statement to the network and to replays. By default it is `name`, or
            else the call site.
        control: With False the draw always comes from `dist`, and costs no step of the network. Use that for noise.
        proposal: A distribution q, or a function that takes the observations and returns one. Inference draws from it
            in place of `dist`, and multiplies the weight by p(x) / q(x).

    Returns:
        The draw: a float, an int or an array.

    Example:
        >>> def model():
        ...     return pp.sample(Normal(np.zeros(3), 1), name="x")
        >>> pp.simulate(model, 10, seed=0)["x"].shape
        (10, 3)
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
        return _sample_or_fail(SAMPLE, name or prefix, dist)
    if shortcuts:
        close_shortcuts()
    return send(((SAMPLE, prefix, name, control, type(dist), dist.names), dist.params, proposal))


def observe(dist: Any, value: Any = None, name: str | None = None, address: str | None = None) -> Any:
    """Mark an output of the simulator, on which inference can condition.

    Args:
        dist: The distribution of the output, which is its likelihood. Use `Exact` for an output with no noise.
        value: The observed value to use if the observations have none under `name`.
        name: The name under which the observations give this output, and traces hold it.
        address: The prefix that identifies this statement. By default it is `name`, or else the call site.

    Returns:
        The observed value when conditioning, and a draw from `dist` when simulating.

    Example:
        >>> def model():
        ...     mu = pp.sample(Normal(0, 1), name="mu")
        ...     pp.observe(Normal(mu, 1), name="y")
        >>> round(float(pp.infer(model, {"y": 2.0}, num_samples=2000, seed=0).mean("mu")))
        1
    """
    if not isinstance(dist, Distribution):
        dist = as_distribution(dist)
    send = controller.get()
    prefix = address or name or call_site(_getframe(1))
    if send is None:
        return _sample_or_fail(OBSERVE, name or prefix, dist)
    renew_noise()
    return send(((OBSERVE, prefix, name, False, type(dist), dist.names), dist.params, value))


def covariate(source: Any, name: str) -> Any:
    """Read a known input of the experiment, such as a dose or the times of the readings.

    A query gives it with the data, under its name. The network reads it, so that one network serves every design. It
    adds nothing to a weight or to the evidence, and has no posterior.

    Args:
        source: Where simulations take it from: a distribution, a function of a NumPy generator, or a list of real
            designs. It should cover the inputs that queries will have, and must not depend on a `sample`.
        name: The name under which the observations give it, and traces hold it.

    Returns:
        A number, the text of a category, or an array of either, whose length may vary.

    Example:
        >>> def model():
        ...     x = pp.covariate(lambda rng: rng.uniform(0, 5, rng.integers(2, 9)), "x")
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="slope") * x, 0.5), name="y")
        >>> round(pp.infer(model, {"x": [1, 2, 4], "y": [1.1, 1.9, 4.0]}, seed=0).mean("slope"))
        1
    """
    if not (isinstance(name, str) and name):
        raise ArgumentError(f"A covariate needs a name, by which the data give it, and has {name!r:.60}")
    message: Message
    if isinstance(source, Distribution) or Foreign.fits(source):
        dist = source if isinstance(source, Distribution) else as_distribution(source)
        message = ((COVARIATE, name, name, False, type(dist), dist.names), dist.params, None)
    else:
        message = ((COVARIATE, name, name, False, None, ()), (), Designs(source))
    close_shortcuts()
    value = (controller.get() or answer_without_inference)(message)
    # Executions may have been sent one array, and each is free to change its own.
    return value.copy() if type(value) is np.ndarray else value


def factor(log_weight: float) -> None:
    """Add a term to the log weight of this execution. Outside of inference it does nothing.

    Args:
        log_weight: One number. Minus infinity rules the execution out, and stops it.

    Example:
        >>> def model():
        ...     x = pp.sample(Normal(0, 1), name="x")
        ...     pp.factor(0.0 if x > 0 else -np.inf)
        >>> bool(pp.infer(model, num_samples=1000, seed=0).quantile("x", 0.01) > 0)
        True
    """
    send = controller.get()
    if send is not None:
        renew_noise()
        send(((FACTOR, call_site(_getframe(1)), None, False, None, ()), (), log_weight))


def tag(value: Any, name: str) -> None:
    """Record a derived quantity, to be read back as `posterior[name]` or `traces[name]`.

    Args:
        value: The quantity. It is deep-copied, so the simulator may change it afterwards.
        name: The name under which it is kept.

    Example:
        >>> def model():
        ...     pp.tag(pp.sample(Normal(0, 1), name="x") ** 2, "square")
        >>> traces = pp.simulate(model, 10, seed=0)
        >>> np.allclose(traces["square"], traces["x"] ** 2)
        True
    """
    send = controller.get()
    if send is not None:
        close_shortcuts()
        send(((TAG, name, name, False, None, ()), (), value))


def seed() -> int:
    """Draw a seed for a generator of the simulator's own. The trace records it, so a replay has the same noise.

    Returns:
        A whole number from 1 to 2³¹ - 1, which nearly every generator takes. Each call gives another.

    Example:
        >>> def model():
        ...     mu = pp.sample(Normal(0, 1), name="mu")
        ...     pp.observe(Exact(mu + np.random.default_rng(pp.seed()).normal()), name="y")
        >>> np.array_equal(pp.simulate(model, 5, seed=0)["y"], pp.simulate(model, 5, seed=0)["y"])
        True
    """
    return sample(DiscreteUniform(1, 2**31 - 1), name=SEED, control=False)


def scan(step: Callable[[State, int], State], state: State, n: int) -> State:
    """Run `state = step(state, t)` for `t` in `range(n)`, as a loop that sequential Monte Carlo (SMC) can fork cheaply.

    SMC forks such a loop from a deep copy of its state, and not by replaying it from the start.

    Args:
        step: A function from the state and the index `t` to the next state. It may change the state in place, but must
            change nothing else.
        state: The first state. It is copied after each step, so it should be small.
        n: The number of steps.

    Returns:
        The last state.

    Example:
        >>> def step(level, t):
        ...     return pp.sample(Normal(level, 1), name="level")
        >>> pp.simulate(lambda: pp.scan(step, 0.0, 5), 10, seed=0)["level"].shape
        (10, 5)
    """
    n = require_count("The n of scan", n, least=0)

    def step_and_renew(state: State, t: int) -> State:
        state = step(state, t)
        renew_noise()
        return state

    renew_noise()
    if (run := scanner.get()) is not None:
        return run(step_and_renew, state, n)
    for t in range(n):
        state = step_and_renew(state, t)
    return state


def rejection(
    draw: Callable[[], Value], accept: Callable[[Value], Any], *, extra_tries: int = 5, extra_loops: int = 5
) -> Value:
    """Call `draw()` until `accept` is true of its result, as a rejection loop that inference knows about.

    Only the accepted draws are kept and learned from. To weight them, inference with a network also runs some extra
    tries and whole loops, and forgets them. So neither function may change anything outside itself.

    Args:
        draw: A function with no arguments that makes one try. It may hold draws, tags and other such loops.
        accept: A function that says whether the result of a try is accepted.
        extra_tries: How many more tries from the network estimate its chance of acceptance.
        extra_loops: How many more loops from the prior estimate the mean number of tries. Lowering this or
            `extra_tries` adds variance, and no bias.

    Returns:
        The result of the accepted try.

    Example:
        >>> def model():
        ...     return pp.rejection(lambda: pp.sample(Normal(0, 1), name="x"), lambda x: x > 0)
        >>> bool((pp.simulate(model, 100, seed=0)["x"] > 0).all())
        True
    """
    sizes = (require_count("extra_tries", extra_tries), require_count("extra_loops", extra_loops))
    return (repeater.get() or repeat)(draw, accept, call_site(_getframe(1)), sizes)


def repeat(draw: Callable[[], Value], accept: Callable[[Value], Any], prefix: str, sizes: tuple[int, int]) -> Value:
    """Run the loop of `rejection` for one execution. `sizes` is (extra_tries, extra_loops).

    A controller hears of the start and of every try, and it decides whether to try again, even after an acceptance.
    """
    send = controller.get()
    if send is not None:
        renew_noise()
        send(((LOOP, prefix, None, False, None, ()), (), sizes))
    while True:
        value = draw()
        accepted = bool(accept(value))
        renew_noise()
        try_again = not accepted if send is None else send(((TRY, prefix, None, False, None, ()), (), accepted))
        if not try_again:
            return value


def answer_without_inference(message: Message, rng: np.random.Generator | None = None) -> Any:
    """Answer a message as if there were no inference: draw from its distribution, and retry a try that failed."""
    (kind, prefix, name, _, family, names), params, value = message
    if isinstance(value, Designs):
        return _draw_design(prefix, value, rng or np.random.Generator(mtrand.get_bit_generator()))
    if family is None:
        return kind == TRY and not value
    batch_of_one = family.stack(names, [params])
    return unwrap_scalar(_sample_or_fail(kind, name or prefix, batch_of_one, rng)[0])


def _draw_design(name: str, designs: Designs, rng: np.random.Generator) -> Any:
    """Draw a covariate outside of inference. Lists of unequal designs share a position until a name comes again."""
    if not designs.lengths_vary:
        return unwrap_scalar(designs.draw(rng))
    if name in _design_positions:
        _design_positions.clear()
    _design_positions[name] = next(iter(_design_positions.values()), rng.random())
    return designs.draw(rng, _design_positions[name])


def _sample_or_fail(kind: str, label: str, dist: Distribution, rng: np.random.Generator | None = None) -> Any:
    """Call `dist.sample`, and report an invalid parameter as the simulator's failure at the statement `label`."""
    try:
        return dist.sample(rng)
    except ArgumentError as error:
        raise SimulatorError(f"At {kind} {label!r}, {error}.") from None
