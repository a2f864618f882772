"""A network's own posterior with no simulator: the fixed draws of its `Structure` stand in for the executions."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import torch

from pyprob_like.arrays import Array, in_every_element, unwrap_scalar
from pyprob_like.distributions.kinds import Continuous
from pyprob_like.errors import ArgumentError
from pyprob_like.execution import Events
from pyprob_like.inference import FixedValues, NamedValues, Proposal, ProposalState
from pyprob_like.nn.threads import one_numpy_thread, torch_threads
from pyprob_like.parallel import child_seed
from pyprob_like.text import listed, suggest
from pyprob_like.traces import Observations, Site, Structure, Traces

#: About so many samples go through the network at a time. Each such batch has a seed of its own.
_BATCH = 2500
#: So many sets of data are encoded in one pass.
_ENCODED_AT_ONCE = 100
#: The search for a mode starts from the best of so many draws, and then has so many rounds of so many points.
_DRAWS_FOR_MODE, _ROUNDS, _POINTS = 4000, 40, 128
#: That search stays within a box which leaves out about this share of the draws.
_SHARE_LEFT_OUT = 0.02


def sample(
    states_for: Callable[[Sequence[Observations]], Callable[[Array], ProposalState]],
    structure: Structure,
    data_sets: Sequence[Observations],
    size: int,
    seed: np.random.SeedSequence,
    model: str,
) -> Iterator[Traces]:
    """Draw `size` traces for each set of data. Small ones share a batch. It takes as many threads as torch has."""

    def draw(begin: Callable[[Array], ProposalState], data_rows: Array, seed: np.random.SeedSequence) -> list[Array]:
        state, rng = begin(data_rows), np.random.default_rng(seed)
        drawn = {site: list[Array]() for site in structure.draws}
        for events in _events(structure, len(data_rows)):
            if events.prior is None:
                state.note_output(events)
            else:
                drawn[events.site].append(state.propose([events], rng, [None])[0].values)
        return [np.stack(values, axis=1) for values in drawn.values()]

    threads = torch.get_num_threads() if size * len(data_sets) > _BATCH else 1
    for start in range(0, len(data_sets), _ENCODED_AT_ONCE):
        group = data_sets[start : start + _ENCODED_AT_ONCE]
        batches = np.array_split(np.arange(len(group)).repeat(size), math.ceil(len(group) * size / _BATCH))
        with torch_threads(1), one_numpy_thread, ThreadPoolExecutor(threads) as pool:
            seeds, work = child_seed(seed, start).spawn(len(batches)), partial(draw, states_for(group))
            try:
                parts = list((pool.map if threads > 1 else map)(work, batches, seeds))
            finally:
                pool.shutdown(cancel_futures=True)
        tables = {
            site: np.concatenate(arrays).reshape(len(group), size * len(events.counts), *site.shape)
            for (site, events), arrays in zip(structure.draws.items(), zip(*parts, strict=True), strict=True)
        }
        for index in range(len(group)):
            yield structure.traces_of({site: table[index] for site, table in tables.items()}, size, model)


def sample_given(
    network: Proposal,
    data: Observations,
    given: Mapping[Site, Array],
    size: int,
    seed: np.random.SeedSequence,
    model: str,
) -> tuple[Traces, Array]:
    """`Proposal.sample_given`, for a network with fixed draws."""
    structure, rng = network.structure, np.random.default_rng(seed)
    assert structure is not None
    drawn, log_weights = {site: list[Array]() for site in structure.draws}, np.zeros(size)
    state = network.begin(data, size, weighted=False)
    for events in _events(structure, size):
        if events.prior is None:
            state.note_output(events)
            continue
        value = given[events.site][len(drawn[events.site])] if events.site in given else np.array(np.nan)
        fixed = None
        if not np.isnan(value).all():
            value = value.astype(np.int64) if events.prior.discrete and not np.isnan(value).any() else value
            fixed = FixedValues(np.ones(size, dtype=bool), np.broadcast_to(value, (size, *events.site.shape)))
        (proposed,) = state.propose([events], rng, [fixed])
        drawn[events.site].append(proposed.values)
        log_weights -= 0 if fixed is None else proposed.log_ratio
    values = {site: np.stack(parts, axis=1).reshape(-1, *site.shape) for site, parts in drawn.items()}
    return structure.traces_of(values, size, model), log_weights


def log_prob(network: Proposal, values: Mapping[str, Any], data: Observations) -> Array:
    """log q(values | data), of shape (points,). The values are laid out as `Target.log_density` takes them."""
    structure, named = network.structure, NamedValues(values, None, "values")
    assert structure is not None
    names = list(dict.fromkeys(site.label for site in structure.draws))
    for name in sorted(named.arrays.keys() ^ set(names)):
        problem = f"lacks {name!r}." if name in names else f"has {name!r}, which is no draw.{suggest(name, names)}"
        raise ArgumentError(f"The argument values {problem} The network's draws are {listed(map(repr, names))}.")
    for name in names:
        sites = [site for site in structure.draws if site.label == name]
        named.align(name, structure.labels.get(name))
        named.require_no_excess(sites)
        if sum(len(structure.draws[site].counts) for site in sites) > 1:
            named.require_iterations(sites[0])
        needed = sum(len(structure.draws[site].counts) * math.prod(site.shape) for site in sites)
        if (named.count(sites[0]) != needed).any():
            raise ArgumentError(f"In values, each point needs {needed:,} numbers for {name!r}, and none may be NaN.")
    log_probs, rng = np.zeros(named.size), np.random.default_rng(0)
    for rows in np.array_split(np.arange(named.size), math.ceil(named.size / _BATCH)):
        state, iterations = network.begin(data, len(rows), weighted=False), dict.fromkeys(names, 0)
        for events in _events(structure, len(rows)):
            if events.prior is None:
                state.note_output(events)
                continue
            given = named.select(events.site, rows, np.full(len(rows), iterations[events.site.label]))
            iterations[events.site.label] += 1
            log_prior = events.prior.log_prob_of_draws(given).reshape(len(rows), -1).sum(axis=1)
            if isinstance(events.prior, Continuous):
                log_prior[~in_every_element(events.prior.has_coordinate(given))] = -np.inf
            # A point outside the support goes on with a draw, since the network can read no such value.
            is_possible, drawn = log_prior > -np.inf, events.prior.draw(rng)
            fixed = FixedValues(is_possible, FixedValues(is_possible, given).over(drawn).astype(drawn.dtype))
            log_probs[rows] += log_prior - state.propose([events], rng, [fixed])[0].log_ratio
    return log_probs


def mode(network: Proposal, data: Observations, seed: np.random.SeedSequence) -> dict[str, Any]:
    """The point of highest density that a random search finds near the best of many draws.

    Each round tries steps along differences of draws, which suit any units and correlations and stay on a simplex.
    Discrete draws keep the values that the best draw had. The bulk of the draws bounds the search, because a wide
    component of next to no mass can have an infinite density at the end of a prior's support.
    """
    (traces,), rng = network.sample_alone([data], _DRAWS_FOR_MODE, seed), np.random.default_rng(seed)
    draws = {name: traces[name] for name in traces.names}
    reals = {name: values for name, values in draws.items() if values.dtype.kind == "f"}
    tail = _SHARE_LEFT_OUT / max(1, 2 * sum(values[0].size for values in reals.values()))
    bounds = {name: np.quantile(values, [tail, 1 - tail], axis=0) for name, values in reals.items()}
    points, step = draws, 1.0
    for _ in range(_ROUNDS):
        log_probs = log_prob(network, points, data)
        for name, (low, high) in bounds.items():
            log_probs[~in_every_element((low <= points[name]) & (points[name] <= high))] = -np.inf
        best = int(log_probs.argmax())
        step *= 0.5 if best == 0 else 1
        first, second = rng.integers(_DRAWS_FOR_MODE, size=(2, _POINTS))
        second[0] = first[0]  # The best point so far stays in the running.
        scales = step * rng.random(_POINTS) ** 2
        points = {
            name: points[name][best] + (values.dtype.kind == "f") * ((values[first] - values[second]).T * scales).T
            for name, values in draws.items()
        }
    return {name: unwrap_scalar(np.asarray(points[name][0]).astype(values.dtype)) for name, values in draws.items()}


def _events(structure: Structure, size: int) -> Iterator[Events]:
    """The fixed events of `size` executions, in order. Those of outputs have no prior."""
    assert structure.fixed is not None
    ids = np.arange(size)
    order = {place: (site, row) for site, fixed in structure.fixed.items() for row, place in enumerate(fixed.places)}
    for _, (site, row) in sorted(order.items()):
        fixed, prior = structure.fixed[site], None
        if fixed.parameters:
            prior = fixed.priors(site).take(row).repeated(size)
        yield Events(site, ids, prior, counts=np.broadcast_to(fixed.counts[row], size))
