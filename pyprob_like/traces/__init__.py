"""Sites, columnar traces, and observations."""

from pyprob_like.traces.columns import Column
from pyprob_like.traces.dataset import Dataset
from pyprob_like.traces.observations import Datum, Observations, as_data
from pyprob_like.traces.origin import Origin
from pyprob_like.traces.sites import FACTOR, LOOP, OBSERVE, SAMPLE, TAG, TRY, Site
from pyprob_like.traces.traces import Ending, Traces

__all__ = [
    "FACTOR",
    "LOOP",
    "OBSERVE",
    "SAMPLE",
    "TAG",
    "TRY",
    "Column",
    "Dataset",
    "Datum",
    "Ending",
    "Observations",
    "Origin",
    "Site",
    "Traces",
    "as_data",
]
