"""Put together the proposal for some observations, from a network, a guide and the simulator's own."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np

from pyprob_like.errors import InferenceError, ObservationError, SimulatorError
from pyprob_like.execution import Simulator
from pyprob_like.inference.proposals.guide import Guide
from pyprob_like.inference.proposals.guided import Guided
from pyprob_like.inference.proposals.inline import Inline
from pyprob_like.inference.proposals.proposal import Proposal
from pyprob_like.inference.weighing import Query
from pyprob_like.inference.written_data import with_written_data
from pyprob_like.traces import Observations


def query_for(
    model: Simulator, observations: Observations, proposal: Proposal, guide: Guide | None, rng: np.random.Generator
) -> Query:
    shown = observations
    if guide is not None or any(name not in observations for name in proposal.observed):
        shown = with_written_data(model, observations, rng)
    if guide is not None:
        proposal = Guided(guide, proposal, (*shown, *proposal.observed), observations.given, guide.sites(shown))
    return Query(observations, proposal, shown)


def with_inline(model: Simulator, query: Query, rng: np.random.Generator) -> Query:
    """The same query, in which a draw's own proposal comes after the guide and before the network."""
    proposal = query.proposal
    proposal = replace(proposal, inner=Inline(proposal.inner)) if isinstance(proposal, Guided) else Inline(proposal)
    return replace(query, proposal=proposal, shown=with_written_data(model, query.observations, rng), watchful=False)


def checked_list(given: Sequence[Any], title: str = "observations") -> list[Observations]:
    found = []
    for index, data in enumerate(given):
        with naming(f"{title}[{index}]: "):
            found.append(Observations(data))
    return found


@contextmanager
def naming(prefix: str) -> Iterator[None]:
    """Say which item of a list of observations an error is about."""
    try:
        yield
    except (ObservationError, InferenceError, SimulatorError) as error:
        error.args = (f"{prefix}{error}",)
        raise
