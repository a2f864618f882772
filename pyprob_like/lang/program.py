"""A program as a model, which every command and every method can take."""

import hashlib
import os
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, Literal

import numpy as np

from pyprob_like.errors import ArgumentError
from pyprob_like.execution import Executions, Limits, Model
from pyprob_like.execution.backends.messages import RETURNED
from pyprob_like.inference import Method
from pyprob_like.lang import evaluator
from pyprob_like.lang.compiler import Compiler
from pyprob_like.lang.desugaring import desugar
from pyprob_like.lang.ep import ExpectationPropagation
from pyprob_like.lang.errors import LONGEST_SOURCE, LanguageError
from pyprob_like.lang.executions import Continuations
from pyprob_like.lang.expressions import Expression
from pyprob_like.lang.gibbs import Gibbs
from pyprob_like.lang.graph import Graph
from pyprob_like.lang.reader import read
from pyprob_like.primitives import answer_without_inference, controller
from pyprob_like.traces import Observations

#: The methods that only a program has.
GRAPH_METHODS = (Gibbs, ExpectationPropagation)


class Program(Model):
    """A model that is written in the language of the book. Any fault that shows in its text is a `LanguageError`.

    Args:
        source: The text of the program.
        name, on_failure, limits, timeout: As for `Model`.

    Example:
        >>> from pyprob_like import lang
        >>> coin = lang.Program('(let [p (sample (beta 1 1))] (observe "heads" (binomial 10 p)) p)')
        >>> round(pp.infer(coin, {"heads": 8}, seed=0).mean("p"), 2)
        0.75
    """

    def __init__(
        self,
        source: str,
        *,
        name: str = "program",
        on_failure: Literal["raise", "discard"] = "raise",
        limits: Limits | None = None,
        timeout: float | None = None,
    ) -> None:
        if not isinstance(source, str):
            raise ArgumentError(f"A Program takes text, not {source!r:.60}. For a file, use lang.load.")
        # Executions share nothing that changes, so they need no audit.
        super().__init__(name=name, reentrant=True, on_failure=on_failure, limits=limits, timeout=timeout)
        self.source = source
        with self._naming_errors():
            _translate(source)

    def graph(self, observations: Mapping[str, Any] | None = None) -> Graph:
        """Compile the program to a graphical model. One that is not first-order raises a `LanguageError`.

        Args:
            observations: Data for its named statements, which take the place of the values in the program.

        Returns:
            The `Graph`.

        Example:
            >>> from pyprob_like import lang
            >>> lang.Program("(let [x (sample (normal 0 1))] (observe :y (normal (* 2 x) 1)))").graph({"y": 3})
            Graph: 1 latent, 1 observed, 1 arc
            vertex  distribution        value  parents
            x       (normal 0 1)
            y       (normal (* 2 x) 1)  3.0    x
        """
        data = observations if isinstance(observations, Observations) else Observations(observations or {})
        compiler = Compiler(data, self.limits.events)
        try:
            compiler.evaluate(_translate(self.source)[0], (), "")
        except LanguageError as error:
            raise LanguageError(f"there is no graph, because {error.problem}", error.place).of(self.name) from None
        compiler.require_all_data_used()
        return Graph(compiler.vertices, self.name)

    def own_methods(self) -> dict[str, Method]:
        return {method.name: method(self.graph) for method in GRAPH_METHODS}

    def open_executions(self, size: int, rng: np.random.Generator, forking: bool = False) -> Executions:
        if self._watched is not None:  # A timeout needs another process, which calls `forward`.
            return super().open_executions(size, rng, forking)
        return Continuations(_translate(self.source)[1])

    def forward(self) -> Any:
        """Run one execution straight through, as a Python function with the same statements would."""
        send = controller.get() or answer_without_inference
        with self._naming_errors():
            pause = evaluator.resume(_translate(self.source)[1], None)
            while pause.message[0] is not RETURNED:
                pause = evaluator.resume(pause, send(pause.message))
        return pause.message[2]

    def differentiable_program(self) -> Callable[[], Any]:
        return self.forward

    def code_digest(self) -> str:
        return hashlib.sha256(self.source.encode(errors="replace")).hexdigest()[:16]

    def fingerprint(self) -> str:
        return f"clj {self.code_digest()}"

    @contextmanager
    def _naming_errors(self) -> Iterator[None]:
        try:
            yield
        except LanguageError as error:
            raise error.of(self.name) from None


def load(path: str | os.PathLike[str], **options: Any) -> Program:
    """Read a program from a file.

    Args:
        path: The file, in UTF-8. By convention its name ends in .clj.
        options: As for `Program`. The default name is that of the file.

    Returns:
        The `Program`, which serves as a model everywhere.

    Example:
        >>> from pathlib import Path
        >>> from pyprob_like import lang
        >>> _ = Path("die.clj").write_text("(sample (uniform-discrete 1 7))")
        >>> sorted(set(pp.simulate(lang.load("die.clj"), 100, seed=0).results.tolist()))
        [1, 2, 3, 4, 5, 6]
    """
    try:
        with Path(path).open(encoding="utf-8-sig") as file:
            source = file.read(LONGEST_SOURCE + 1)
    except UnicodeDecodeError:
        raise LanguageError("the file is not text in UTF-8. Save it in that encoding").of(str(path)) from None
    return Program(source, **{"name": Path(path).name} | options)


@lru_cache(maxsize=32)
def _translate(source: str) -> tuple[Expression, evaluator.Pause]:
    """A program's expression, and the start of its executions. A model holds only its text, so that it pickles."""
    forms = read(source)
    expression = desugar(forms)
    return expression, evaluator.start(expression, forms[-1].place)
