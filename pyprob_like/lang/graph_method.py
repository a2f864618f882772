"""What the methods that need a program's graph have in common."""

from collections.abc import Callable

from pyprob_like.inference import Method, Query
from pyprob_like.lang.graph import Graph
from pyprob_like.traces import Observations

#: So many executions are run first, which checks the data as every other method does.
_TRIAL_SIZE = 16


class GraphMethod(Method):
    """A method for one program, whose graph for some data is `compile_graph(observations)`."""

    uses_proposal = uses_inline_proposals = False

    def __init__(self, compile_graph: Callable[[Observations], Graph]) -> None:
        self._compile_graph = compile_graph

    def graph_for(self, query: Query) -> Graph:
        target = query.target
        if target.generate(_TRIAL_SIZE, seed=query.rng, keep="values").finished.any():
            target.statistics.report.check(target.observations)
        return self._compile_graph(target.observations)
