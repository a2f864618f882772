"""A network's own posterior under other priors than it learned from, or with some of its draws fixed.

The network's q(x | y) stands for p(x) p(y | x). So under a new prior p' each draw has the weight p'(x) / p(x), and a
fixed value is the limit of that. This is sound only where training has been, and where q has a good part of its mass.
"""

import math
from typing import NamedTuple, NoReturn

import numpy as np

from pyprob_like.arrays import Array, in_every_element
from pyprob_like.distributions.kinds import Continuous, Ordered
from pyprob_like.errors import InferenceError, ObservationError
from pyprob_like.inference.proposals import Proposal
from pyprob_like.inference.results import LEAST_ESS
from pyprob_like.inference.weights import Weights
from pyprob_like.parallel import child_seed
from pyprob_like.text import listed
from pyprob_like.traces import Observations, Site, Structure, Traces
from pyprob_like.traces.structure import FixedEvents

#: Two priors are compared on so many draws of each.
_DRAWS_TO_COMPARE = 4000
#: A new prior may have this share of its mass where the old one is thinner than at any of its own draws.
_MOST_BEYOND_TRAINING = 0.01
#: The old prior must be possible this many normal deviations out in the tails of the new one.
_FAR_Z = 4.5
#: The mean weight is the ratio of the new evidence to the old. Below this, the answer would come from the tail of q.
_LEAST_MEAN_WEIGHT = 0.01
#: Draws are made in batches of this size until as many are effective as were asked for, or for so many times that.
_BATCH, _MOST_OVERSAMPLING = 5000, 20
#: Arrays of up to this size are proposed element by element, so that some elements can be fixed and others free.
_LARGEST_PARTLY_FIXED = 256
_RETRAIN = "Train a network on this simulator."


class Reweighted(NamedTuple):
    """Equally weighted traces of the fixed draws, and the effective size of the sample that they were chosen from."""

    traces: Traces
    ess: float


def names_to_fix(network: Proposal, data: Observations) -> list[str]:
    """The names of the network's fixed draws that have been given data."""
    draws = () if network.structure is None else network.structure.draws
    return list(dict.fromkeys(site.label for site in draws if site.label in data.given))


def refuse_changed_priors(trained: Structure, current: Structure, reason: str) -> NoReturn:
    """Raise the error for priors that differ from those of training, which names a site and both of its priors."""
    site, old_site = next(iter(trained.changed_priors(current).items()))
    raise InferenceError(
        f"The prior of {site.label!r} is {current.describe_prior(site)}, and the network was trained with "
        f"{trained.describe_prior(old_site)}. Its own draws cannot be reweighted, because {reason}. "
        f"{_RETRAIN}"
    )


def reweighted(
    network: Proposal, data: Observations, current: Structure, size: int, seed: np.random.SeedSequence
) -> Reweighted:
    """Draw `size` traces under the priors of the `current` structure, with any draws that are among the data fixed."""
    trained, rng = network.structure, np.random.default_rng(child_seed(seed, 0))
    assert trained is not None
    fixed_names, changed = names_to_fix(network, data), trained.changed_priors(current)
    if changed:
        _require_reweightable(network, trained, current, rng)
    elif network.is_focused:
        raise ObservationError(
            f"A focused network cannot fix {fixed_names[0]!r}. Fix it in the simulator, and focus again."
        )
    given = {site: _given_values(site, trained, data) for site in trained.draws if site.label in fixed_names}
    parts, log_weights = list[Traces](), np.zeros(0)
    while len(log_weights) < _MOST_OVERSAMPLING * max(size, _BATCH) and _ess(log_weights) < size:
        traces, batch_log_weights = network.sample_given(data, given, _BATCH, child_seed(seed, 1 + len(parts)))
        for site, old_site in changed.items():
            values = traces.columns[old_site].values
            log_ratios = _log_priors(site, current.draws[site], values) - _log_priors(
                old_site, trained.draws[old_site], values
            )
            batch_log_weights += np.nan_to_num(log_ratios, nan=-np.inf, neginf=-np.inf).sum(axis=1)
        parts.append(traces)
        log_weights = np.append(log_weights, batch_log_weights)
    if not _ess(log_weights) or Weights(log_weights).log_mean < np.log(_LEAST_MEAN_WEIGHT):
        reason = "the posterior would then lie in the far tail of the network's, where that is not accurate"
        if changed:
            refuse_changed_priors(trained, current, reason)
        raise InferenceError(
            f"The data speak against the given {listed(map(repr, fixed_names))}: {reason}. Check the value, or fix it "
            "in the simulator and train again."
        )
    if _ess(log_weights) < min(size, LEAST_ESS):
        reason = f"only {_ess(log_weights):.0f} of {len(log_weights):,} would be effective"
        if changed:
            refuse_changed_priors(trained, current, f"{reason}; for a very narrow prior, give a value among the data")
        raise InferenceError(
            f"The network's draws cannot be reweighted for the given {listed(map(repr, fixed_names))}, because "
            f"{reason}. Fix it in the simulator, and train again."
        )
    chosen = Traces.concatenate(parts).take(rng.permutation(Weights(log_weights).resample(size, rng)))
    by_site = {site: chosen.columns[changed.get(site, site)].values for site in current.draws}
    return Reweighted(current.traces_of(by_site, size, chosen.model), min(float(size), _ess(log_weights)))


def _require_reweightable(network: Proposal, trained: Structure, current: Structure, rng: np.random.Generator) -> None:
    changed = trained.changed_priors(current)
    if network.is_focused:
        refuse_changed_priors(trained, current, "it was focused under the old one")
    old_sites = {changed.get(site, site): site for site in current.draws}
    if old_sites.keys() != trained.draws.keys() or not all(
        _are_alike(old_site, trained.draws[old_site], site, current.draws[site]) for old_site, site in old_sites.items()
    ):
        refuse_changed_priors(trained, current, "the simulator no longer makes the same draws, with constant priors")
    old_draws, new_draws = (structure.sample_prior(_DRAWS_TO_COMPARE, rng) for structure in (trained, current))
    for site, old_site in changed.items():
        usual, wanted = (
            _log_priors(old_site, trained.draws[old_site], draws.columns[key].values)
            for draws, key in ((old_draws, old_site), (new_draws, site))
        )
        is_beyond = wanted < usual.min(axis=0) - 1e-6
        extremes = _log_priors(old_site, trained.draws[old_site], _extremes(site, current.draws[site], rng))
        if min(wanted.min(), extremes.min()) == -np.inf or is_beyond.mean(axis=0).max() > _MOST_BEYOND_TRAINING:
            refuse_changed_priors(trained, current, "the new prior reaches values that training never had")


def _are_alike(old_site: Site, old: FixedEvents, site: Site, new: FixedEvents) -> bool:
    """Whether the densities of two sites are over the same values."""
    old_prior, prior = old.priors(old_site), new.priors(site)
    is_same_kind = (old_prior.discrete, old_prior.event_axes) == (prior.discrete, prior.event_axes)
    if old_prior.has_atoms or prior.has_atoms:
        is_same_kind &= old_prior.has_atoms == prior.has_atoms and all(
            map(np.array_equal, old_prior.bounds(), prior.bounds())
        )
    return is_same_kind and old_site.shape == site.shape and np.array_equal(old.counts, new.counts)


def _extremes(site: Site, events: FixedEvents, rng: np.random.Generator) -> Array:
    """Values for two traces, far out in the two tails of the priors, or else draws if those have no order."""
    priors = events.priors(site).take(np.tile(np.arange(len(events.counts)), 2))
    if not isinstance(priors, Ordered) or priors.event_axes:
        return priors.draw(rng)
    return priors.from_z(np.repeat([-_FAR_Z, _FAR_Z], math.prod(priors.shape) // 2).reshape(priors.shape))


def _log_priors(site: Site, events: FixedEvents, values: Array) -> Array:
    """log p of the values at a site, which have a row for each event of each trace. Shape (traces, events)."""
    size = len(values) // len(events.counts)
    priors = events.priors(site).take(np.tile(np.arange(len(events.counts)), size))
    return priors.log_prob_of_draws(values).reshape(size, len(events.counts), -1).sum(axis=2)


def _given_values(site: Site, structure: Structure, data: Observations) -> Array:
    """The data for a site of draws, with a row for each event and NaN for what is left free."""
    observed, events, name = data[site.label], structure.draws[site], site.label
    assert observed is not None
    values, fits, used = observed.table(site.shape).select(np.arange(len(events.counts)))
    if sum(other.label == name for other in structure.draws) > 1:
        raise ObservationError(f"{name!r} names several kinds of draw, so it cannot be fixed after training.")
    if not fits.all() or used * len(values) != len(observed):
        raise ObservationError(
            f"The value given for {name!r} has {observed}. The simulator draws {len(values)} of shape {site.shape}."
        )
    priors, is_free = events.priors(site), np.isnan(values)
    is_partly_fixed = (~in_every_element(is_free) & ~in_every_element(~is_free)).any()
    if is_partly_fixed and (priors.event_axes or values[0].size > _LARGEST_PARTLY_FIXED):
        raise ObservationError(f"The draw {name!r} can be fixed only as a whole, and its value has gaps.")
    filled = np.where(is_free, priors.draw(np.random.default_rng(0)), values)
    is_inside = np.isfinite(filled).all() and (priors.log_prob_of_draws(filled) > -np.inf).all()
    if not is_inside or (isinstance(priors, Continuous) and not priors.has_coordinate(filled).all()):
        raise ObservationError(
            f"The value given for {name!r} is outside the prior that the network was trained with, or on its very edge."
        )
    return values


def _ess(log_weights: Array) -> float:
    return Weights(log_weights).ess if (log_weights > -np.inf).any() else 0.0
