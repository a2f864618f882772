"""A program of the user's that proposes draws for a simulator."""

import inspect
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

from pyprob_like.datasets import simulate
from pyprob_like.errors import ArgumentError, SimulatorError
from pyprob_like.execution import Limits, Model, Simulator
from pyprob_like.inference.results.refinement import Refinement
from pyprob_like.traces import SAMPLE, TAG, Observations, Site

_TRIAL_SIZE = 64


class Guide:
    """A function that takes the observations by name, and calls `sample` with the simulator's names, in any order.

    A plain function or an `nn.Module` is as good as `Guide(fn)`.

    Args:
        fn: The guide. It gets floats and arrays, with NaN for a missing value.
        parameters: The tensors that `train` and `refine` fit, in place. By default a module's own.
        tensors: Whether its data and draws are torch tensors. They are if it has parameters, or the model's are.
    """

    def __init__(self, fn: Callable[[Any], Any], *, parameters: Any = None, tensors: bool = False) -> None:
        try:
            inspect.signature(fn).bind({})
        except TypeError as error:
            raise ArgumentError(f"A guide is called with one argument, the observations: {error}.") from None
        is_module = callable(getattr(fn, "parameters", None))
        self.parameters = tensors_in(fn if parameters is None and is_module else parameters)
        self.fn, self.tensors = fn, tensors or is_module or bool(self.parameters)
        self.name = getattr(getattr(fn, "func", fn), "__name__", type(fn).__name__)
        #: As for a `Network`.
        self.history: list[dict[str, float]] = []
        self.finished = True
        self.refinement: Refinement | None = None
        #: Those of the simulator that it was last used with.
        self.limits = Limits()
        self._reentrant: bool | None = None
        self._sites: list[Site] | None = None

    def __call__(self, data: Any) -> Any:
        return self.fn(data)

    def __repr__(self) -> str:
        return f"<Guide {self.name}>"

    def given(self, observations: Observations) -> Model:
        """The guide as a simulator."""
        data = observations.numbers()
        if self.tensors:
            from pyprob_like.execution.backends.tensors import as_tensors

            data = as_tensors(data)
        fn, name = partial(self.fn, data), f"{self.name} (the guide)"
        return Model(fn, reentrant=self._reentrant, tensors=self.tensors, limits=self.limits, name=name)

    def sites(self, observations: Observations) -> list[Site]:
        """Those that its first few executions drew, which also showed whether it may be interleaved."""
        if self._sites is None:
            sites = simulate(model := self.given(observations), _TRIAL_SIZE, seed=0).columns
            self._reentrant = model.reentrant is not False
            self._sites = [site for site in sites if site.kind == SAMPLE]
        return self._sites

    def require_allowed(self, kind: str) -> None:
        """Of a statement that it has reached."""
        if kind not in (SAMPLE, TAG):
            raise SimulatorError(f"The guide {self.name} may only draw and tag. It has no use for {kind}.")


def as_guide(guide: Guide | Callable[[Any], Any], model: Simulator | None) -> Guide:
    guide = guide if isinstance(guide, Guide) else Guide(guide)
    guide.tensors |= isinstance(model, Model) and model.tensors
    guide.limits = guide.limits if model is None else model.limits
    return guide


def tensors_in(given: Any) -> list[Any]:
    """Those that can be fitted, once each, from a tensor, a module, or any list or dict of them."""
    if given is None:
        return []
    if hasattr(given, "requires_grad"):
        if not (given.requires_grad and given.is_leaf):
            raise ArgumentError("A tensor that is to be fitted must be an nn.Parameter, and not computed from one.")
        return [given]
    if callable(getattr(given, "parameters", None)):
        return [own for own in given.parameters() if own.requires_grad]
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ArgumentError(f"parameters are nn.Parameters, modules, or lists of them, and not {given!r:.60}.")
    items = given.values() if isinstance(given, dict) else given
    return list({id(own): own for item in items for own in tensors_in(item)}.values())
