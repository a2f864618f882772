"""A simulator written in Python."""

import inspect
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal

import numpy as np

from pyprob_like.arrays import Array, detached
from pyprob_like.errors import ArgumentError, ReplayError
from pyprob_like.execution import audit
from pyprob_like.execution.batch import Batch
from pyprob_like.execution.greenlets import Greenlets
from pyprob_like.execution.interface import Executions, Limits, Simulator
from pyprob_like.execution.vectorized import VectorExecutions, check_independence, run_alone, shared_lengths
from pyprob_like.execution.vectorized.lanes import Lanes, width_for
from pyprob_like.primitives import Message
from pyprob_like.traces import Site

_VECTORIZED_BATCH = 4096


class Model(Simulator):
    """A Python simulator: `Model(fn)`, or a subclass with a `forward` method. Neither takes arguments.

    Args:
        fn: The simulator. Bind any arguments with `functools.partial`.
        reentrant: Whether executions may be interleaved, which needs them to share no changing state. By default
            they are, some are checked, and any difference switches to one at a time. True or False skips the check.
        vectorized: Whether one call serves a whole batch. Each draw then has a leading axis over executions.
            With `reentrant=False`, each execution gets a call of its own all the same.
        tensors: Whether draws are torch tensors. Distributions may then depend on parameters, which `refine` can fit.
        on_failure: With "discard", an execution that fails gets weight zero and is counted, instead of raising.
        limits: Events per execution, and executions per batch.
        name: What messages and files call the simulator.
    """

    # Defaults, for a subclass whose constructor does not call this one.
    vectorized = tensors = False
    _fn: Callable[[], Any] | None = None

    def __init__(
        self,
        fn: Callable[[], Any] | None = None,
        *,
        reentrant: bool | None = None,
        vectorized: bool = False,
        tensors: bool = False,
        on_failure: Literal["raise", "discard"] = "raise",
        limits: Limits | None = None,
        name: str | None = None,
    ) -> None:
        self._set_policy(on_failure, limits)
        if type(self).forward is Model.forward:
            _check_simulator(fn)
            self.name = getattr(getattr(fn, "func", fn), "__name__", type(fn).__name__)
        elif fn is not None:
            raise ArgumentError(f"{type(self).__name__} has a forward method, so it takes no function. Use name=.")
        self._fn, self.reentrant, self.name = fn, reentrant, name or self.name
        self.vectorized, self.tensors = bool(vectorized or self.vectorized), bool(tensors or self.tensors)
        if self.vectorized:
            self.limits = self.limits._with_usual_batch(_VECTORIZED_BATCH)

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def forward(self) -> Any:
        """Run the simulator once."""
        assert self._fn is not None
        return self._fn()

    def __call__(self) -> Any:
        return self.execution_program()()

    def execution_program(self, record: Callable[[Message, Any], None] | None = None) -> Callable[[], Any]:
        """What one execution runs. With `tensors`, `record` is given each message as it was made, and its reply."""
        if not self.vectorized:
            return self._with_tensors(self._fn or self.forward, record)
        return self._with_tensors(partial(run_alone, self.forward, self._shared_lengths), record)

    def as_scalar_model(self) -> "Model":
        """The same simulator, with a call for each execution."""
        if not self.vectorized:
            return self
        return Model(
            self.execution_program(),
            reentrant=self.reentrant,
            on_failure=self.on_failure,
            limits=self.limits,
            name=self.name,
        )

    def __repr__(self) -> str:
        return f"<Model {self.name}>"

    def open_executions(self, size: int, rng: np.random.Generator, forking: bool = False) -> Executions:
        if self.moves_as_one:
            lanes, thorough = Lanes(width_for(size, self._shared_lengths)), self.on_failure == "discard"
            program = self._with_tensors(self.forward)
            return VectorExecutions(program, lanes, self._shared_lengths, rng, thorough, self.forks_from_scan_states)
        interleave = self.reentrant is not False
        return Greenlets(self.execution_program(), interleave, rng, forking and interleave, self.forks_from_scan_states)

    def can_fork(self, size: int) -> bool:
        return self.reentrant is not False

    @property
    def moves_as_one(self) -> bool:
        return self.vectorized and self.reentrant is not False

    @property
    def needs_trial(self) -> bool:
        return self.reentrant is None and not self._checked_sites

    def audit_batch(self, batch: Batch, log_weights: Array) -> None:
        if self._needs_audit(batch) and self.moves_as_one:
            check_independence(self._with_tensors(self.forward), self._shared_lengths, batch, log_weights)
            self._checked_sites.update(events.site for events, _ in batch.journal.groups())
        elif self._needs_audit(batch):
            ids = audit.choose(batch, log_weights, self._checked_sites)
            audit.audit(self.execution_program(), batch, ids, self._checked_sites)

    def audit_failure(self, batch: Batch, culprit: int) -> None:
        if self._needs_audit(batch) and not self.moves_as_one:
            audit.audit(self.execution_program(), batch, np.array([culprit]), set())

    def audit_replay(self, batch: Batch, error: ReplayError) -> None:
        if audit.skipped_steps(batch) if self.moves_as_one else self._needs_audit(batch):
            raise audit.interference(batch, error.where, repeats_alone=False) from None

    def _with_tensors(self, fn: Callable[[], Any], record: Callable[[Message, Any], None] | None = None) -> Any:
        if not self.tensors:
            return fn
        from pyprob_like.execution.tensors import run_with_tensors

        return lambda: detached(run_with_tensors(fn, record))

    @cached_property
    def _shared_lengths(self) -> frozenset[int]:
        return shared_lengths(self._with_tensors(self.forward), self.limits)

    def _needs_audit(self, batch: Batch) -> bool:
        return (self.reentrant is None and batch.size > 1) or audit.skipped_steps(batch)

    @property
    def _checked_sites(self) -> set[Site]:
        return vars(self).setdefault("_audited", set())


def as_model(model: Simulator | Callable[[], Any]) -> Simulator:
    """A plain function is as good as `Model(function)`."""
    if isinstance(model, type) and issubclass(model, Simulator):
        raise ArgumentError(f"{model.__name__} is a class. Pass an instance: {model.__name__}().")
    return model if isinstance(model, Simulator) else Model(model)


def _check_simulator(fn: Any) -> None:
    if not callable(fn):
        raise ArgumentError(f"A model is a function, or a subclass of Model with a forward method, not {fn!r:.60}.")
    if inspect.isgeneratorfunction(fn) or inspect.iscoroutinefunction(fn) or inspect.isasyncgenfunction(fn):
        raise ArgumentError(f"Calling {fn!r} does not run its body. Wrap it in a function that runs it to its end.")
    try:
        inspect.signature(fn).bind()
    except TypeError as error:
        raise ArgumentError(
            f"A simulator is called with no arguments, and {getattr(fn, '__name__', fn)} cannot be: {error}. "
            "Bind its arguments with functools.partial."
        ) from None
    except ValueError:
        pass  # A compiled function may have no signature to check.
