"""Importance sampling for many small queries at once, in batches that they share."""

from collections import Counter
from collections.abc import Hashable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from pyprob_like.execution import Simulator
from pyprob_like.inference.account import Account
from pyprob_like.inference.conditioning import NoLikelihood
from pyprob_like.inference.methods.importance import ImportanceSampling
from pyprob_like.inference.proposals.inline import MetInline
from pyprob_like.inference.queries import naming
from pyprob_like.inference.request import Weighted
from pyprob_like.inference.weighing import Query
from pyprob_like.parallel import Runner
from pyprob_like.text import listed
from pyprob_like.traces import SAMPLE, Observations
from pyprob_like.traces.together import Together, layout


def sample_together(
    runner: Runner, like: Query, several: Mapping[int, Observations], each: int, seed: np.random.SeedSequence
) -> Iterator[tuple[int, Weighted]]:
    """By their index, `each` weighted executions for those of the data that can share batches.

    The queries are `like` this one but for their data. Any that is left out must be run by itself.
    """
    groups = _groups(like, several, runner.batch_size(each * len(several)) // each)
    if not groups:
        return
    together = (Together([several[index] for index in group], each) for group in groups)
    jobs = ((_Shared(replace(like, observations=own, shown=own)), each * len(own.members)) for own in together)
    results = runner.each(jobs, seed)
    with suppress(MetInline, NoLikelihood):
        for group in groups:
            with naming(f"observations[{listed(map(str, group))}]: "):
                found = next(results)
            # Only a batch of its own can say why all weights are zero.
            yield from ((i, own) for i, own in zip(group, found, strict=True) if own.log_weights.max() > -np.inf)


def _groups(like: Query, several: Mapping[int, Observations], most: int) -> list[list[int]]:
    alike: dict[Hashable, list[int]] = {}
    for index, data in several.items():
        if (key := layout(data)) is not None and all(name in data for name in like.proposal.observed):
            alike.setdefault(key, []).append(index)
    return [own[start : start + most] for own in alike.values() for start in range(0, len(own), most)] if most else []


@dataclass(frozen=True)
class _Shared:
    """The `Job` that is `ImportanceSampling` for each member of some data that are `Together`."""

    query: Query

    def __call__(self, model: Simulator, size: int, rng: np.random.Generator) -> list[Weighted]:
        batch, (traces, log_weights, _, whole, _) = ImportanceSampling(self.query).run(model, size, rng)
        each, found = size // len(self.query.observations.members), []
        for start, part in zip(range(0, size, each), traces.split(each), strict=True):
            unknown = Counter[str]()
            for site, column in part.columns.items():
                if site.kind == SAMPLE and site.label in whole.unknown_sites:
                    unknown[site.label] += len(column.traces)
            account = Account(
                whole.tally, each, part.failures, batch.first_failure(range(start, start + each)), unknown
            )
            found.append(Weighted(part, log_weights[start : start + each], np.arange(each), account))
        return found
