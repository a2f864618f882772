"""Effect handlers: functions that take a model, and give one in which some statements have another meaning.

A handled model is a `Model`, so handlers compose, and every method works on the result. A statement passes through the
handlers from the innermost to the outermost, each of which may change it. It is then sent on as the plain statements
that have its meaning: a draw whose value is set becomes a `tag`, and a `factor` if its density counts.
"""

import math
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from contextlib import suppress
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import Any, NamedTuple, Self

import numpy as np

from pyprob_like import primitives
from pyprob_like.arrays import Shape, detached, is_tensor, unwrap_scalar
from pyprob_like.distributions import Distribution, Exact
from pyprob_like.distributions.conversion import keeps_tensors
from pyprob_like.distributions.foreign import Foreign
from pyprob_like.errors import ArgumentError, Error, ObservationError, warn
from pyprob_like.execution import AnyModel, Model, as_model, simulate_batch
from pyprob_like.execution.backends import messages
from pyprob_like.execution.backends.batch_axis import BatchAxis, batched_distribution, current_axis_size, run_as_scalar
from pyprob_like.execution.code_digest import code_digest
from pyprob_like.primitives import Message
from pyprob_like.text import suggest
from pyprob_like.traces import FACTOR, LOOP, OBSERVE, SAMPLE, TAG, TRY, Observations
from pyprob_like.traces.observations import ObservedValues, as_masked
from pyprob_like.traces.sites import POWER_PREFIX

__all__ = ["Choice", "Trace", "block", "condition", "do", "replay", "scale", "substitute", "trace"]

#: The sizes of the batches in which a handler's names are looked for, until all are found.
_TRIAL_SIZES = (1, 16, 128)


class Choice(NamedTuple):
    """The `value` of a draw or an output, and its `log_prob` under the statement's distribution.

    Example:
        >>> pp.handlers.trace(lambda: pp.sample(Bernoulli(1), name="heads"))().draws["heads", 0]
        Choice(value=1, log_prob=0.0)
    """

    value: Any
    log_prob: Any


@dataclass
class Trace:
    """What one execution did, as `trace` records it.

    Attributes:
        draws, outputs: A `Choice` for each (name, iteration), in the order of the statements.
        log_likelihood: Σ log p(y | ...) over the outputs that have data, from `condition` or `observe`, plus Σ factors.
        result: What the model returned.

    Example:
        >>> pp.handlers.trace(lambda: pp.factor(-2.0))()
        Trace(draws={}, outputs={}, log_likelihood=-2.0, result=None)
    """

    draws: dict[tuple[str, int], Choice] = field(default_factory=dict)
    outputs: dict[tuple[str, int], Choice] = field(default_factory=dict)
    log_likelihood: Any = 0.0
    result: Any = None


def trace(model: AnyModel) -> Model:
    """Record the statements of an execution.

    Args:
        model: A Python model, which may be a handled one.

    Returns:
        A model that returns a `Trace`. Call it to run one execution.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> run = pp.handlers.trace(pp.handlers.substitute(model, {"mu": 0.5}))()
        >>> run.draws["mu", 0].value, round(run.draws["mu", 0].log_prob, 2), list(run.outputs)
        (0.5, -1.04, [('y', 0)])
    """
    return _HandledModel(model, _Record())


def condition(model: AnyModel, data: Mapping[str, Any]) -> Model:
    """Write data into a model, as the `value` of `observe` does. A draw that is given data becomes an output.

    Args:
        model: A Python model, which may be a handled one.
        data: Values by name, as `infer` takes them.

    Returns:
        The model with those data.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> round(pp.infer(pp.handlers.condition(model, {"y": 2}), seed=0).mean("mu"), 1)
        1.0
    """
    return _HandledModel(model, _Condition(_checked_values(data, keeps_gradients=False))).checked_for(data)


def substitute(model: AnyModel, values: Mapping[str, Any]) -> Model:
    """Set the values of some draws. Their log priors count in the weight, so they are evidence about earlier draws.

    Args:
        model: A Python model, which may be a handled one.
        values: By name: one value for every iteration, or a sequence of them, in which None leaves a draw free.

    Returns:
        The model with those draws set. Traces have each under its name, as a tag.

    Example:
        >>> def model():
        ...     pp.sample(Normal(pp.sample(Normal(0, 1), name="cause"), 1), name="effect")
        >>> round(pp.infer(pp.handlers.substitute(model, {"effect": 2}), seed=0).mean("cause"), 1)
        1.0
    """
    return _HandledModel(model, _Substitute(_checked_values(values))).checked_for(values, [SAMPLE])


def do(model: AnyModel, values: Mapping[str, Any]) -> Model:
    """Intervene: set the values of some draws or outputs, with no density, so that only what comes later changes.

    Args:
        model: A Python model, which may be a handled one.
        values: As for `substitute`. They may lie outside a prior's support.

    Returns:
        The model under the intervention. Traces have each value under its name, as a tag.

    Example:
        >>> def model():
        ...     pp.sample(Normal(pp.sample(Normal(0, 1), name="cause"), 1), name="effect")
        >>> abs(round(pp.infer(pp.handlers.do(model, {"effect": 2}), seed=0).mean("cause"), 1))
        0.0
    """
    return _HandledModel(model, _Do(_checked_values(values))).checked_for(values)


def replay(model: AnyModel, trace: Trace) -> Model:
    """Substitute the draws of a recorded execution, by name and iteration. Any other draw comes from its prior.

    Args:
        model: A Python model, which may be a handled one.
        trace: What a model under `trace` has returned: this one, or a guide.

    Returns:
        The model with those draws set. One that `do` has set keeps that value, which gives a counterfactual.

    Example:
        >>> def model():
        ...     return pp.sample(Normal(0, 1), name="x")
        >>> run = pp.handlers.trace(model)()
        >>> pp.handlers.replay(model, run)() == run.result
        True
    """
    if not isinstance(trace, Trace):
        raise ArgumentError(f"replay takes the result of a call such as trace(model)(), not {trace!r:.60}.")
    return _HandledModel(model, _Replay({address: choice.value for address, choice in trace.draws.items()}))


def block(model: AnyModel, names: Iterable[str] | None = None) -> Model:
    """Hide statements from the handlers outside, and from the data and the proposals of inference.

    A hidden draw is noise, as with control=False. So is a hidden output, unless it has a value. Neither adds to a
    weight. Hidden factors and tags are dropped.

    Args:
        model: A Python model, which may be a handled one.
        names: The names to hide. By default all statements are hidden, but for covariates.

    Returns:
        The model without those names. Traces have its noise under "blocked/NAME", so that it can be replayed.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), 2.0, name="y")
        >>> pp.handlers.trace(pp.handlers.block(model, ["y"]))().log_likelihood
        0.0
    """
    names = _checked_names(names)
    return _HandledModel(model, _Block(names)).checked_for(names or (), [SAMPLE, OBSERVE, TAG])


def scale(model: AnyModel, power: float, names: Iterable[str] | None = None) -> Model:
    """Multiply log densities by a number: to temper a likelihood, or to let some data stand for more.

    Args:
        model: A Python model, which may be a handled one.
        power: A positive number.
        names: The draws and outputs to scale. By default all outputs and factors are, and no draws.

    Returns:
        The model with the factor (power - 1) × log density after each of those. Scaled data may not be missing.

    Example:
        >>> def model():
        ...     pp.observe(Normal(pp.sample(Normal(0, 1), name="mu"), 1), name="y")
        >>> round(pp.infer(pp.handlers.scale(model, 3), {"y": 2}, seed=0).mean("mu"), 1)
        1.5
    """
    if not (isinstance(power, Real) and 0 < power < math.inf):
        raise ArgumentError(f"The power of scale must be a positive number, not {power!r}.")
    names = _checked_names(names)
    return _HandledModel(model, _Scale(float(power), names)).checked_for(names or ())


@dataclass(frozen=True)
class _Statement:
    """A message, with what the handlers so far have made of it."""

    message: Message
    #: How often its name has been reached before.
    iteration: int = 0
    #: The length of the batch axis, in a vectorized call.
    axis_size: int | None = None
    #: The value that it takes in place of a draw, in the form of a reply.
    fixed: Any = None
    #: What its log density is multiplied by.
    power: float = 1.0

    @property
    def kind(self) -> str:
        return self.message[0][0]

    @property
    def label(self) -> str:
        return self.message[0][2] or self.message[0][1]

    @property
    def family(self) -> type[Distribution]:
        return self.message[0][4]

    @property
    def shape(self) -> Shape:
        """The shape of one execution's value."""
        if not keeps_tensors.get():
            return self._distributions().shape[1:]
        from pyprob_like.execution.differentiable import parameters_and_shape

        return parameters_and_shape(self.message, self.axis_size)[1]

    def as_reply(self, value: Any) -> Any:
        """A value in the form in which the simulator would get a draw. A tensor keeps its gradient."""
        if not is_tensor(value):
            value = np.array(value, dtype=np.float64)
            if self.family.discrete and (value != np.floor(value)).any():
                raise ArgumentError(f"{self.label!r} is drawn from {self.family.__name__}, so it takes whole numbers")
            value = value.astype(np.int64) if self.family.discrete else value
        if tuple(value.shape) != (shape := self.shape):
            raise ArgumentError(f"{self.label!r} has the shape {shape}, and its value the shape {tuple(value.shape)}")
        if self.axis_size is not None:
            value = value[None][np.zeros(self.axis_size, dtype=int)]
        if not keeps_tensors.get():
            return detached(value) if is_tensor(value) else unwrap_scalar(value)
        from pyprob_like.execution.backends.tensors import as_draw

        return value.clone() if is_tensor(value) else as_draw(unwrap_scalar(value), self.family)

    def log_prob(self, reply: Any) -> Any:
        """The log density of a reply: one number, or one for each row of a vectorized call."""
        if keeps_tensors.get() and not (issubclass(self.family, Foreign) and self.axis_size):
            from pyprob_like.execution.differentiable import log_prob_of

            return log_prob_of(self.message, reply, self.axis_size)
        batch = self._distributions()
        log_probs = batch.log_prob(np.reshape(detached(reply), batch.shape)).reshape(batch.shape[0], -1).sum(axis=1)
        return log_probs if self.axis_size else log_probs.item()

    def _distributions(self) -> Distribution:
        """A batch with a row for each execution."""
        names, params = self.message[0][5], detached(self.message[1])
        if self.axis_size is None:
            return self.family.stack(names, [params])
        return batched_distribution(self.family, names, params, BatchAxis(self.axis_size))


#: Hands a statement to the handlers further out, and gives its reply.
_PassOn = Callable[[_Statement], Any]


class _Execution:
    """The controller of one call of a handled model. It holds all that handlers remember."""

    def __init__(self, handlers: Sequence["_Handler"], send: Callable[[Message], Any]) -> None:
        self._handlers, self.send, self._axis_size = handlers, send, current_axis_size.get()
        self._has_plain_loops = any(handler.follows_one_execution for handler in handlers)
        self._is_in_loop = False
        #: How often each name has been reached.
        self.iterations: Counter[str] = Counter()
        #: By the id of each handler that has data, and a name: how many of its values are used.
        self.data_used: Counter[tuple[int, str]] = Counter()
        #: By the id of each handler that records.
        self.traces: dict[int, Trace] = {}

    def run(self, program: Callable[[], Any]) -> Any:
        run_scan = None if self._has_plain_loops else primitives.scanner.get()
        run_loop = primitives.repeater.get() or primitives.repeat
        tokens: list[Any] = [
            primitives.controller.set(self._answer),
            primitives.scanner.set(run_scan and partial(self._scan, run_scan)),
            primitives.repeater.set(run_loop if self._has_plain_loops else partial(self._rejection, run_loop)),
        ]
        try:
            result = program()
        finally:
            for token in tokens:
                token.var.reset(token)
        for depth, handler in enumerate(self._handlers, start=1):
            result = handler.finish(result, self, partial(self._handle, depth))
        return result

    def _answer(self, message: Message) -> Any:
        kind, prefix, name = message[0][:3]
        if kind in (LOOP, TRY) and self._has_plain_loops:
            return primitives.answer_without_inference(message)
        if kind not in (SAMPLE, OBSERVE, FACTOR, TAG):
            return self.send(message)
        iteration = self.iterations[name or prefix]
        self.iterations[name or prefix] += kind in (SAMPLE, OBSERVE)
        return self._handle(0, _Statement(message, iteration, self._axis_size))

    def _handle(self, depth: int, statement: _Statement) -> Any:
        """Give a statement to a handler, or after the last one send the plain statements that have its meaning."""
        if depth < len(self._handlers):
            return self._handlers[depth].handle(statement, self, partial(self._handle, depth + 1))
        (head, params, value), label = statement.message, statement.label
        reply, power = statement.fixed, statement.power
        if self._is_in_loop and (reply is not None or power != 1):
            raise ArgumentError(f"a handler cannot change {label!r}, since it is inside a marked rejection loop")
        if statement.kind == FACTOR:
            return self.send((head, params, power * value))
        if reply is None:
            reply, power = self.send(statement.message), power - 1
        else:
            self.send(((TAG, label, label, False, None, ()), (), reply))
        if power:
            head = (FACTOR, POWER_PREFIX + label, None, False, None, ())
            self.send((head, (), _scaled(statement.log_prob(reply), power)))
        return reply

    def _scan(self, run: Callable[..., Any], step: Callable[[Any, int], Any], state: Any, n: int) -> Any:
        """Run a scan whose states hold the counts too, since a fork may start from one of them."""

        def with_counts(state: Any) -> tuple[Any, ...]:
            return state, dict(self.iterations), dict(self.data_used)

        def restored(counted: tuple[Any, ...]) -> Any:
            self.iterations, self.data_used = Counter(counted[1]), Counter(counted[2])
            return counted[0]

        return restored(run(lambda counted, t: with_counts(step(restored(counted), t)), with_counts(state), n))

    def _rejection(self, run: Callable[..., Any], *arguments: Any) -> Any:
        was_in_loop, self._is_in_loop = self._is_in_loop, True
        value = run(*arguments)
        self._is_in_loop = was_in_loop
        return value


def _scaled(log_prob: Any, power: float) -> Any:
    """power × log_prob, in which an impossible value stays impossible even if the power is negative."""
    if is_tensor(log_prob):
        return (power * log_prob).where(log_prob > -math.inf, log_prob)
    return unwrap_scalar(np.where(log_prob > -math.inf, power * log_prob, log_prob))


class _Handler:
    #: Whether it needs a call for each execution, which skips no step of a scan and makes no extra try of a loop.
    follows_one_execution = False

    def handle(self, statement: _Statement, execution: _Execution, pass_on: _PassOn) -> Any:
        """Give the reply to a draw, an output, a factor or a tag."""
        raise NotImplementedError

    def finish(self, result: Any, execution: _Execution, pass_on: _PassOn) -> Any:
        """What the handled model returns."""
        return result


class _Record(_Handler):
    follows_one_execution = True

    def handle(self, statement: _Statement, execution: _Execution, pass_on: _PassOn) -> Any:
        reply, written = pass_on(statement), statement.message[2]
        record = execution.traces.setdefault(id(self), Trace())
        if statement.kind == FACTOR:
            record.log_likelihood = record.log_likelihood + statement.power * written
        elif statement.kind != TAG:
            log_prob = statement.power and statement.power * statement.log_prob(reply)
            choices = record.draws if statement.kind == SAMPLE else record.outputs
            value = reply.clone() if is_tensor(reply) else messages.snapshot(reply)
            choices[statement.label, statement.iteration] = Choice(value, log_prob)
            if statement.kind == OBSERVE and written is not None:
                if np.ma.is_masked(written):
                    raise ArgumentError(f"trace cannot score {statement.label!r}, since part of its value is missing")
                record.log_likelihood = record.log_likelihood + log_prob
        return reply

    def finish(self, result: Any, execution: _Execution, pass_on: _PassOn) -> Trace:
        return replace(execution.traces.get(id(self), Trace()), result=result)


@dataclass
class _Condition(_Handler):
    """As in `infer`, an execution has weight zero unless it takes exactly the values that there are."""

    values: Mapping[str, ObservedValues]

    def handle(self, statement: _Statement, execution: _Execution, pass_on: _PassOn) -> Any:
        if statement.kind not in (SAMPLE, OBSERVE) or (data := self.values.get(statement.label)) is None:
            return pass_on(statement)
        if statement.fixed is not None:
            raise ArgumentError(f"{statement.label!r} has been set by an inner handler, so it cannot be given data")
        (_, prefix, name, _, family, names), params, _ = statement.message
        (value,), (fits,), used = data.table(statement.shape).select(np.array([statement.iteration]))
        execution.data_used[id(self), statement.label] += used if fits else len(data) + 1
        written = None if np.isnan(value).all() else value if np.isfinite(value).all() else as_masked(value)
        if written is not None and statement.axis_size:
            written = written[None].repeat(statement.axis_size, axis=0)
        return pass_on(replace(statement, message=((OBSERVE, prefix, name, False, family, names), params, written)))

    def finish(self, result: Any, execution: _Execution, pass_on: _PassOn) -> Any:
        for name, data in self.values.items():
            if execution.data_used[id(self), name] != len(data):
                head = (FACTOR, f"the number and the shape of the values of {name}", None, False, None, ())
                pass_on(_Statement((head, (), -math.inf)))
        return result


@dataclass
class _Substitute(_Handler):
    values: Mapping[Any, Any]
    kinds = frozenset({SAMPLE})
    #: What the log density of a value that it sets is multiplied by.
    power = 1.0

    def handle(self, statement: _Statement, execution: _Execution, pass_on: _PassOn) -> Any:
        # After an intervention there is no draw left to set, and only another intervention changes the value.
        is_settable = statement.kind in self.kinds and (statement.power or not self.power)
        if is_settable and (value := self._value_for(statement)) is not None:
            statement = replace(statement, fixed=statement.as_reply(value), power=self.power * statement.power)
        return pass_on(statement)

    def _value_for(self, statement: _Statement) -> Any:
        if (given := self.values.get(statement.label)) is None:
            return None
        whole, values = (given, given) if is_tensor(given) else (given.whole, given.items)
        if whole is not None and whole.ndim <= len(statement.shape):
            value = whole
        else:
            value = values[statement.iteration] if statement.iteration < len(values) else None
        if value is not None and not is_tensor(value) and not np.isfinite(value).all():
            raise ArgumentError(f"the value for {statement.label!r} is missing in part. Give all elements, or None")
        return value


class _Do(_Substitute):
    kinds, power = frozenset({SAMPLE, OBSERVE}), 0.0


class _Replay(_Substitute):
    follows_one_execution = True

    def _value_for(self, statement: _Statement) -> Any:
        return self.values.get((statement.label, statement.iteration))


@dataclass
class _Block(_Handler):
    names: Collection[str] | None

    def handle(self, statement: _Statement, execution: _Execution, pass_on: _PassOn) -> Any:
        if self.names is not None and statement.label not in self.names:
            return pass_on(statement)
        if statement.kind in (FACTOR, TAG) or statement.fixed is not None:
            return statement.fixed
        (*_, family, names), params, written = statement.message
        if statement.kind == OBSERVE and written is not None and not np.ma.is_masked(written):
            is_batched = statement.axis_size and np.ndim(written) > len(statement.shape)
            return statement.as_reply(written[0] if is_batched else written)
        if issubclass(family, Exact) and len(params) == 1:
            return params[0]
        return execution.send(((SAMPLE, f"blocked/{statement.label}", None, False, family, names), params, None))


@dataclass
class _Scale(_Handler):
    power: float
    names: Collection[str] | None

    def handle(self, statement: _Statement, execution: _Execution, pass_on: _PassOn) -> Any:
        is_scaled = statement.kind in (OBSERVE, FACTOR) if self.names is None else statement.label in self.names
        if is_scaled and statement.kind != TAG:
            statement = replace(statement, power=self.power * statement.power)
        return pass_on(statement)


class _HandledModel(Model):
    """A model whose statements pass through the handlers of `model`, if it has any, and then through `handler`."""

    _base: Model
    _handlers: tuple[_Handler, ...]

    def __init__(self, model: AnyModel, handler: _Handler) -> None:
        base = as_model(model)
        if not isinstance(base, Model):
            raise ArgumentError(
                f"Handlers run inside a Python model, and {base.name} is not one. To set its draws or outputs, give "
                "their values to infer among the data."
            )
        base, inner_handlers = (base._base, base._handlers) if isinstance(base, _HandledModel) else (base, ())
        self._base, self._handlers = base, (*inner_handlers, handler)
        super().__init__(
            vectorized=base.vectorized and not any(handler.follows_one_execution for handler in self._handlers),
            timeout=None if base._watched is None else base._watched.timeout,
            **{option: getattr(base, option) for option in ("name", "reentrant", "tensors", "on_failure", "limits")},
        )

    def forward(self) -> Any:
        base, execution = self._base, _Execution(self._handlers, primitives.controller.get() or _answer_with_data)
        if base.vectorized and not self.vectorized:
            return execution.run(partial(run_as_scalar, base.forward, base._shared_lengths))
        return execution.run(base.forward)

    def __call__(self) -> Any:
        """Run one execution. Unlike a plain function, it takes the data of its outputs even outside of inference."""
        if primitives.controller.get() is not None:
            return self.forward()
        context = copy_context()
        context.run(primitives.controller.set, _answer_with_data)
        return context.run(super().__call__)

    def differentiable_program(self) -> Callable[[], Any] | None:
        if self.tensors or self._base.differentiable_program() is None:
            return super().differentiable_program()
        return self.forward

    def code_digest(self) -> str:
        return code_digest(self._base.code_digest(), *self._description())

    def fingerprint(self) -> str | None:
        kind, _, digest = (self._base.fingerprint() or "").partition(" ")
        return f"{kind} {code_digest(digest, *self._description())}" if kind else None

    def checked_for(self, names: Collection[str], kinds: Sequence[str] = (SAMPLE, OBSERVE)) -> Self:
        """This model, after a warning of any names that trial runs do not reach as one of those kinds of statement."""
        unreached, reached, runs, rng = list(names), dict[str, None](), 0, np.random.default_rng(0)
        if primitives.controller.get() is not None:  # Inside an execution, every other would repeat the trials.
            return self
        with suppress(Error):  # The simulator's failures are reported when the handled model is run.
            for size in _TRIAL_SIZES:
                if unreached and not (runs and self._base.is_slow):
                    sites, runs = simulate_batch(self._base, size, rng).traces.columns, runs + size
                    reached |= {site.label: None for site in sites if site.kind in kinds}
                    unreached = [name for name in names if name not in reached]
            for name in unreached:
                warn(
                    f"The handler may have no effect on {name!r}: in {runs} runs, {self.name} reached no "
                    f"{' or '.join(kinds)} of that name.{suggest(name, list(reached))}"
                )
        return self

    def _description(self) -> list[str]:
        """The handlers and their arguments, as constants that a digest covers."""
        return [f"{type(handler).__name__} {_plain(vars(handler))}" for handler in self._handlers]


def _plain(argument: Any) -> Any:
    """An argument of a handler as lists and numbers, whose text is never abridged."""
    if isinstance(argument, dict):
        return {key: _plain(value) for key, value in argument.items()}
    return argument.plain() if isinstance(argument, ObservedValues) else np.asarray(detached(argument)).tolist()


def _answer_with_data(message: Message) -> Any:
    """Answer as if there were no inference, except that an output takes the value that is written into it."""
    drawn, ((kind, *_), _, written) = primitives.answer_without_inference(message), message
    if kind != OBSERVE or written is None:
        return drawn
    value = np.where(np.ma.getmaskarray(written), drawn, np.ma.getdata(written))
    return unwrap_scalar(value.astype(np.asarray(drawn).dtype) if (value == np.floor(value)).all() else value)


def _checked_values(values: Mapping[str, Any], keeps_gradients: bool = True) -> dict[str, Any]:
    """Users' values by name, as `ObservedValues`. With `keeps_gradients`, a tensor that has one stays as it is."""
    checked: dict[str, Any] = {}
    for name, data in Observations(detached(values)).items():
        if data is not None:
            data.require_numbers()
            if data.axes or data.signs is not None:
                raise ObservationError(f"A handler takes plain numbers, and {name!r} has labels or signs. Use infer.")
            has_gradient = keeps_gradients and is_tensor(values[name]) and values[name].requires_grad
            checked[name] = values[name] if has_gradient else data
    return checked


def _checked_names(names: Iterable[str] | None) -> tuple[str, ...] | None:
    if names is None:
        return None
    checked = tuple(names) if isinstance(names, Iterable) and not isinstance(names, str) else (names,)
    if not all(isinstance(name, str) for name in checked):
        raise ArgumentError(f"names must be a list of the names of statements, not {names!r:.60}.")
    return checked
