"""A simulator written in Python.

`Model` holds the user's function and options. How its batches are run and audited is left to one of two back ends,
which is chosen anew for each batch, because a failed audit changes the choice.
"""

import inspect
import os
import sys
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial
from typing import Any, Literal, TypeAlias

import numpy as np

from pyprob_like.arrays import Array, detached
from pyprob_like.errors import ArgumentError, ReplayError
from pyprob_like.execution import audit
from pyprob_like.execution.backends.batch_axis import BatchAxis, axis_size_for, run_as_scalar
from pyprob_like.execution.backends.greenlets import Greenlets
from pyprob_like.execution.backends.sequential import SequentialGreenlets
from pyprob_like.execution.backends.vectorized import VectorizedExecutions, find_shared_lengths
from pyprob_like.execution.backends.watched import WatchedProcess
from pyprob_like.execution.batch import Batch, Simulator
from pyprob_like.execution.code_digest import code_digest
from pyprob_like.execution.interface import Executions, Limits
from pyprob_like.primitives import Message
from pyprob_like.programs import ModelFile, is_model_file
from pyprob_like.programs.running import checked_timeout, programs_at_once
from pyprob_like.traces import Site

#: The default of `Limits.batch` for a vectorized model.
_VECTORIZED_BATCH = 4096


class _DefaultText(str):
    """The default of an option. Its identity tells it from the same text given by the user."""


_RAISE_BY_DEFAULT: Any = _DefaultText("raise")

#: What serves as a model: a `Model` or a `RemoteModel`, a plain function, or the path of a TOML file.
AnyModel: TypeAlias = Simulator | Callable[[], Any] | str | os.PathLike[str]


class Model(Simulator):
    """A Python simulator: `Model(fn)`, or a subclass with a `forward` method. Neither takes arguments.

    Args:
        fn: The simulator. Bind any arguments with `functools.partial`. Or give the path of a TOML file that describes
            a program. A subclass with `forward` may give its name here, as in pyprob.
        reentrant: Whether executions may be interleaved, which needs them to share no changing state. By default
            they are, some are checked, and any difference switches to one at a time. True or False skips the check.
        vectorized: Whether one call serves a whole batch. Each draw then has a leading axis over executions.
            With `reentrant=False`, each execution gets a call of its own all the same.
        tensors: Whether draws are torch tensors. Distributions may then depend on parameters, which `refine` can fit.
        on_failure: With "discard", an execution that fails gets weight zero and is counted, instead of raising.
            The default is "raise", or what a TOML file says.
        limits: Bounds on the events in an execution, and on the executions in a batch.
        name: What messages and files call the simulator. By default it is the name of the function or the subclass.
        timeout: The seconds that one execution may take, after which it has failed. Executions then run in a fork of
            this process, so that a hang in a compiled library or in a child can be ended too.

    Example:
        >>> def gaussian():
        ...     mu = pp.sample(Normal(0, 1), name="mu")
        ...     pp.observe(Normal(mu, 0.5), name="y")
        >>> model = pp.Model(gaussian, vectorized=True)
        >>> model
        <Model gaussian>
        >>> pp.simulate(model, 100, seed=0)["y"].shape
        (100,)
    """

    # Defaults, for a subclass whose constructor does not call this one.
    vectorized = tensors = False
    _fn: Callable[[], Any] | None = None
    _watched: WatchedProcess | None = None

    def __init__(
        self,
        fn: Callable[[], Any] | str | os.PathLike[str] | None = None,
        *,
        reentrant: bool | None = None,
        vectorized: bool = False,
        tensors: bool = False,
        on_failure: Literal["raise", "discard"] = _RAISE_BY_DEFAULT,
        limits: Limits | None = None,
        name: str | None = None,
        timeout: float | None = None,
    ) -> None:
        if type(self).forward is not Model.forward:
            if isinstance(fn, str) and name is None:
                name = fn
            elif fn is not None:
                raise ArgumentError(f"{type(self).__name__} has a forward method, so it takes no function. Use name=.")
            fn = None
        elif is_model_file(fn):
            if vectorized or tensors:
                raise ArgumentError("A model from a TOML file takes neither vectorized nor tensors.")
            fn = ModelFile(fn)
            self.name, on_failure = fn.name, fn.on_failure if on_failure is _RAISE_BY_DEFAULT else on_failure
        else:
            fn = _checked_simulator(fn)
            self.name = getattr(getattr(fn, "func", fn), "__name__", type(fn).__name__)
        self._set_policy(on_failure, limits)
        self._fn, self.reentrant, self.name = fn, reentrant, name or self.name
        self.vectorized, self.tensors = bool(vectorized or self.vectorized), bool(tensors or self.tensors)
        if self.vectorized:
            self.limits = self.limits._with_default_batch(_VECTORIZED_BATCH)
        self._set_timeout(timeout)

    def _set_timeout(self, timeout: float | None) -> None:
        """Check and store the timeout. It is under no public name, which a subclass may have its own use for."""
        seconds = checked_timeout(timeout)
        if seconds is not None and (self.vectorized or self.tensors):
            raise ArgumentError(
                "timeout needs a call for each execution, in another process, so it does not go with vectorized=True "
                "or tensors=True. For a program, give run a timeout."
            )
        self._watched = None if seconds is None else WatchedProcess(seconds)

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__

    def forward(self) -> Any:
        """Run the simulator once. A subclass overrides this, and then gives no `fn`.

        Returns:
            Whatever the simulator returns. Traces and posteriors keep it in their `results`.

        Example:
            >>> class Coin(pp.Model):
            ...     def forward(self):
            ...         return pp.sample(Bernoulli(0.5), name="heads")
            >>> set(pp.simulate(Coin(), 100, seed=0).results) == {0, 1}
            True
        """
        assert self._fn is not None
        return self._fn()

    def __call__(self) -> Any:
        """Run one execution as a plain function, and return its result."""
        return self.execution_program()()

    def execution_program(self, record: Callable[[Message, Any], None] | None = None) -> Callable[[], Any]:
        """The function that runs a single execution, even of a vectorized model.

        With `tensors`, `record` is called with each message, while that still has its tensors, and with its reply.
        """
        if not self.vectorized:
            return self._with_tensors(self._fn or self.forward, record)
        return self._with_tensors(partial(run_as_scalar, self.forward, self._shared_lengths), record)

    def differentiable_program(self) -> Callable[[], Any] | None:
        """The function that gradients are taken of, if the model has `tensors`."""
        if not self.tensors:
            return None
        return partial(run_as_scalar, self.forward, self._shared_lengths) if self.vectorized else self.forward

    def _batch_program(self) -> Callable[[], Any]:
        """The function that the executions of a batch call, which keeps them to any timeout."""
        program = self.execution_program()
        return program if self._watched is None else partial(self._watched.execute, program)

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
        return _backend_for(self).open_executions(size, rng, forking)

    def can_fork(self, size: int) -> bool:
        return self.reentrant is not False

    @property
    def runs_vectorized(self) -> bool:
        return self.vectorized and self.reentrant is not False

    @property
    def num_processes(self) -> int:
        return programs_at_once() if self.run_timer.runs_programs and self.reentrant is not False else 1

    @property
    def identity(self) -> object:
        # A plain function gets a new `Model` each time that it is used.
        return self._fn or self

    @property
    def needs_trial(self) -> bool:
        return self.reentrant is None and not self._audited_sites and not self.is_slow

    @property
    def interleaves(self) -> bool:
        """Whether the executions of a batch that does not fork run side by side. They do if it is allowed and pays."""
        timer = self.run_timer
        saves_nothing = self.has_small_batches and timer.has_slow_events and not timer.runs_programs
        return self.reentrant is not False and not saves_nothing

    def drop_copy(self) -> None:
        if self._watched is not None:
            self._watched.close()

    def abort_executions(self) -> None:
        self.drop_copy()

    def audit_batch(self, batch: Batch, log_weights: Array) -> None:
        self.run_timer.runs_programs |= audit.has_run_programs(batch)
        if self._needs_audit(batch):
            _backend_for(self).audit_batch(batch, log_weights)

    def audit_failure(self, batch: Batch, culprit: int) -> None:
        if self._needs_audit(batch):
            _backend_for(self).audit_failure(batch, culprit)

    def audit_replay(self, batch: Batch, error: ReplayError) -> None:
        if _backend_for(self).may_have_caused_divergence(batch):
            raise audit.restart_after_divergence(batch, error.where, is_repeatable=False) from None

    def code_digest(self) -> str:
        return code_digest(self.name, self._fn.digest if isinstance(self._fn, ModelFile) else self._routine())

    def fingerprint(self) -> str | None:
        if isinstance(self._fn, ModelFile):
            return f"toml {self._fn.digest}"
        return f"{sys.implementation.cache_tag} {code_digest(self._routine())}"

    def _routine(self) -> Callable[[], Any]:
        """The function or the method that a run calls."""
        fn = self._fn or self.forward
        return fn if inspect.isroutine(fn) or isinstance(fn, partial) else fn.__call__  # type: ignore[operator]

    def _with_tensors(self, fn: Callable[[], Any], record: Callable[[Message, Any], None] | None = None) -> Any:
        """Wrap a function so that its draws are tensors, if the model wants them. Only then is torch imported."""
        if not self.tensors:
            return fn
        from pyprob_like.execution.backends.tensors import run_with_tensors

        return lambda: detached(run_with_tensors(fn, record))

    @cached_property
    def _shared_lengths(self) -> frozenset[int]:
        """The lengths of the arrays that all executions of a vectorized model share."""
        return find_shared_lengths(self._with_tensors(self.forward), self.limits)

    def _needs_audit(self, batch: Batch) -> bool:
        """Whether the batch relied on an assumption that the user has not vouched for."""
        was_interleaved = batch.size > 1 and getattr(batch.executions, "interleave", True)
        return (self.reentrant is None and was_interleaved) or audit.skipped_scan_steps(batch)

    @property
    def _audited_sites(self) -> set[Site]:
        """The sites that audits have reached. The set is made on first use, as a subclass may skip `__init__`."""
        return vars(self).setdefault("_audited", set())


class _Backend(ABC):
    """One way to run and audit the batches of a `Model`."""

    def __init__(self, model: Model) -> None:
        self.model = model

    @abstractmethod
    def open_executions(self, size: int, rng: np.random.Generator, forking: bool) -> Executions:
        """Open an empty set of executions, for ids below `size`."""

    @abstractmethod
    def audit_batch(self, batch: Batch, log_weights: Array) -> None:
        """Run some executions of the batch again, and raise if they differ."""

    @abstractmethod
    def audit_failure(self, batch: Batch, culprit: int) -> None:
        """Raise `Restart` if this execution went wrong only because the others disturbed it."""

    @abstractmethod
    def may_have_caused_divergence(self, batch: Batch) -> bool:
        """Whether a fork that differed from its parent could be the fault of the way that the batch was run."""


class _GreenletBackend(_Backend):
    """Gives each execution a call of its own, in a greenlet."""

    def open_executions(self, size: int, rng: np.random.Generator, forking: bool) -> Executions:
        model = self.model
        ends_at_failure = model.on_failure == "raise"
        if not (model.can_fork(size) if forking else model.interleaves):
            return SequentialGreenlets(model._batch_program(), rng, ends_at_failure)
        return Greenlets(model._batch_program(), True, rng, forking, model.forks_from_scan_states, ends_at_failure)

    def audit_batch(self, batch: Batch, log_weights: Array) -> None:
        ids = audit.choose_executions(batch, log_weights, self.model._audited_sites)
        if self.model.is_slow:
            ids = audit.affordable_executions(batch, ids, log_weights)
        audit.audit_interleaved(self.model._batch_program(), batch, ids, self.model._audited_sites)
        if self.model.reentrant is None:
            audit.audit_programs(self.model._batch_program(), batch)

    def audit_failure(self, batch: Batch, culprit: int) -> None:
        audit.audit_interleaved(self.model._batch_program(), batch, np.array([culprit]), set())

    def may_have_caused_divergence(self, batch: Batch) -> bool:
        return self.model._needs_audit(batch)


class _VectorizedBackend(_Backend):
    """Serves all executions of a batch with one call on arrays."""

    def open_executions(self, size: int, rng: np.random.Generator, forking: bool) -> Executions:
        model = self.model
        return VectorizedExecutions(
            model._with_tensors(model.forward),
            BatchAxis(axis_size_for(size, model._shared_lengths)),
            model._shared_lengths,
            rng,
            find_all_failures=model.on_failure == "discard",
            checkpoint_scans=model.forks_from_scan_states,
        )

    def audit_batch(self, batch: Batch, log_weights: Array) -> None:
        model = self.model
        audit.audit_vectorized(model._with_tensors(model.forward), model._shared_lengths, batch, log_weights)
        model._audited_sites.update(events.site for events, _ in batch.journal.groups())

    def audit_failure(self, batch: Batch, culprit: int) -> None:
        """Do nothing: the back end has already replayed a failed call in smaller ones, to find the culprit."""

    def may_have_caused_divergence(self, batch: Batch) -> bool:
        return audit.skipped_scan_steps(batch)


def _backend_for(model: Model) -> _Backend:
    return _VectorizedBackend(model) if model.runs_vectorized else _GreenletBackend(model)


def as_model(model: AnyModel) -> Simulator:
    """Wrap a plain function or a TOML file in a `Model`, and return any other simulator as it is."""
    if isinstance(model, type) and issubclass(model, Simulator):
        raise ArgumentError(f"{model.__name__} is a class. Pass an instance: {model.__name__}().")
    return model if isinstance(model, Simulator) else Model(model)


def _checked_simulator(fn: Any) -> Callable[[], Any]:
    """Return `fn`, unless calling it with no arguments would not run its body."""
    if not callable(fn):
        raise ArgumentError(
            f"A model is a function, or a subclass of Model with a forward method, or the path of a .toml file, not "
            f"{fn!r:.60}."
        )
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
    simulator: Callable[[], Any] = fn
    return simulator
