"""The network with which a run begins, checked against the run's first traces."""

import copy

import numpy as np

from pyprob_like.errors import ArgumentError, InferenceError, warn
from pyprob_like.nn import Architecture, Network
from pyprob_like.text import listed, suggest
from pyprob_like.traces import Traces
from pyprob_like.training.sources import require_possible

TRACES_FOR_SCALING = 2048


def network_for(traces: Traces, architecture: Architecture, start: Network | None, rng: np.random.Generator) -> Network:
    """A new one, or a copy of `start`."""
    traces = require_possible(traces)
    if start is None:
        network = Network.for_traces(traces, architecture, rng)
    else:
        network = copy.deepcopy(start)
        network.take_in(traces)
        outputs = dict.fromkeys(site.label for site in traces.columns if architecture.is_output(site))
        if unread := [name for name in outputs if name not in network.observed]:
            warn(f"The network cannot read {listed(map(repr, unread))}, which it was not built for. A new one could.")
    if absent := [name for name in architecture.observed if name not in network.observed]:
        raise ArgumentError(f"Architecture.observed has {listed(map(repr, absent))}, which the simulator never drew.")
    if absent := [name for name in (*architecture.sets, *architecture.encoders) if name not in network.observed]:
        raise ArgumentError(
            f"Architecture names {listed(map(repr, absent))}, which the simulator never emitted."
            f"{suggest(str(absent[0]), network.observed)}"
        )
    if not network.sites:
        raise InferenceError(
            f"There is nothing to learn: {network.model} made no controlled draw"
            f"{' besides those in Architecture.observed' if architecture.observed else ''}. "
            "Mark its latents with sample."
        )
    if blind := dict.fromkeys(site.label for site in network.sites if not network.proposes(site)):
        warn(
            f"No proposal can be learned for the prior of {listed(map(repr, blind))}, so it is drawn from itself. "
            "Weights stay right, but fewer samples are effective if the data say much about it. The page "
            "Simulators lists the priors that get a proposal."
        )
    if not network.observed:
        warn(
            f"{network.model} never called observe, so the network can learn only the prior. If data will be given to "
            "a sample, name it in Architecture(observed=...)."
        )
    return network
