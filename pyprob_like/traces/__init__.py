"""What executions did, stored by column, and the data on which they are conditioned.

A trace is the record of one execution. `Traces` holds many, as one `Column` of arrays for each `Site`, and a `Dataset`
is traces on disk. `Observations` holds a user's data.

An event is placed in three ways, each counted from 0. Its *step* counts all earlier events of its trace, its *count*
those with its prefix, and its *iteration* those with its name.
"""

from pyprob_like.traces.columns import Column
from pyprob_like.traces.dataset import Dataset
from pyprob_like.traces.observations import Observations, ObservedValues, as_data
from pyprob_like.traces.origin import Origin
from pyprob_like.traces.sites import COVARIATE, FACTOR, LOOP, OBSERVE, SAMPLE, TAG, TRY, Site
from pyprob_like.traces.structure import Structure
from pyprob_like.traces.traces import Ending, Traces

__all__ = [
    "COVARIATE",
    "FACTOR",
    "LOOP",
    "OBSERVE",
    "SAMPLE",
    "TAG",
    "TRY",
    "Column",
    "Dataset",
    "Ending",
    "Observations",
    "ObservedValues",
    "Origin",
    "Site",
    "Structure",
    "Traces",
    "as_data",
]
