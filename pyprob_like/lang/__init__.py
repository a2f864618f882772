"""The languages of *An Introduction to Probabilistic Programming* (van de Meent et al.), as one more kind of simulator.

Read the modules in this order. Each opens with the idea that it implements.

    text  --reader-->  forms  --desugaring-->  expressions, over `values`, `primitives` and `distributions`

    expressions  --addresses, evaluator-->  pauses  --executions-->  a back end, and so every method

    expressions  --compiler-->  graph  --gibbs-->  a posterior
                                graph  --factor_graph, ep-->  an approximate one

`program` puts them together as a model.
"""

from pyprob_like.lang.errors import LanguageError
from pyprob_like.lang.graph import Graph
from pyprob_like.lang.program import Program, load

__all__ = ["Graph", "LanguageError", "Program", "load"]
