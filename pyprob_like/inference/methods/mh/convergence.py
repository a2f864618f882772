"""Whether chains agree with one another: rank-normalised R-hat, and bulk and tail ESS (Vehtari et al., 2021)."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pyprob_like.arrays import Array, stack_values
from pyprob_like.inference.methods.mh.coordinates import Layout
from pyprob_like.inference.methods.mh.states import States
from pyprob_like.inference.results.trust import LARGEST_R_HAT, ess_shortfall
from pyprob_like.traces import Observations

FEWEST_DRAWS = 8
#: An address is judged if this share of the draws has it. Whether it is there is judged through the other quantities.
_LEAST_PRESENCE = 0.1
#: Ranking is slow, so it is done for those whose chains differ most in mean or in spread.
_MOST_RANKED = 24


class Convergence(NamedTuple):
    """The worst figures of any quantity, and the name of the one with that R-hat."""

    r_hat: float
    ess_bulk: float
    ess_tail: float
    worst: str

    def slowness(self) -> float:
        """About how many times as long the chains must run. R-hat² - 1 falls in inverse proportion to their length."""
        return (self.r_hat**2 - 1) / (LARGEST_R_HAT**2 - 1)

    def concerns(self, n: int, target_ess: float | None) -> tuple[str, ...]:
        if math.isnan(self.r_hat):
            return ("its chains are too short to judge",)
        if self.r_hat == math.inf:
            return (f"its chains never moved in {self.worst}",)
        disagree = f"its chains disagree on {self.worst} (R-hat is {self.r_hat:.3f}, above {LARGEST_R_HAT})"
        too_few = ess_shortfall(self.ess_bulk, n, target_ess) or ess_shortfall(self.ess_tail, n, None, "tail ")
        return tuple(filter(None, [disagree if self.r_hat >= LARGEST_R_HAT else "", too_few]))


def judge(draws: Sequence[States], observations: Observations) -> Convergence:
    """Of every draw, tag and return value, the likelihood, and how often sites are reached. `draws` are in order."""
    from arviz_stats.base import array_stats

    if len(draws) < FEWEST_DRAWS:
        return Convergence(math.nan, 1.0, 1.0, "")
    states = States.concatenate(draws)
    columns = {site: column for site, column in states.traces.columns.items() if column.values.dtype != object}
    layout = Layout.of({site: column for site, column in columns.items() if column.values.size})
    table = layout.gather(columns, {site: column.values for site, column in columns.items()}, len(states))
    others = _other_quantities(states)
    table = np.column_stack([table, *others.values()])
    names = [name for name, values in others.items() for _ in range(values.shape[1])]

    def name(place: int) -> str:
        return repr(layout.label(place)) if place < layout.size else names[place - layout.size]

    present = np.isfinite(table)
    judged = present.mean(axis=0) >= _LEAST_PRESENCE
    with np.errstate(all="ignore"):
        low, high = np.where(present, table, np.inf).min(axis=0), np.where(present, table, -np.inf).max(axis=0)
        for site, column in states.latents(observations).items():
            places = layout.places[site][:-1].ravel()
            if column.values.dtype.kind == "f" and (stuck := places[(judged & (low == high))[places]]).size:
                return Convergence(math.inf, 1.0, 1.0, name(stuck[0]))
        places = np.flatnonzero(judged & (low < high))
        if not len(places):
            return Convergence(1.0, len(states), len(states), "")
        table, present = (table[:, places] - low[places]) / (high - low)[places], present[:, places]
        table = np.where(present, table, np.where(present, table, 0).sum(axis=0) / present.sum(axis=0))
        chains = table.reshape(len(draws), -1, len(places)).T
        suspects = np.argsort(-np.maximum(_disagreement(chains), _disagreement(_folded(chains))))[:_MOST_RANKED]
        chains = np.ascontiguousarray(chains[suspects])
        r_hats = np.nan_to_num(array_stats.rhat(chains), nan=1.0, posinf=np.inf)
        bulk = np.nanmin(array_stats.ess(chains, method="bulk"))
        tail = np.nanmin(array_stats.ess(chains, method="tail", prob=(0.05, 0.95)))
    worst = name(places[suspects[r_hats.argmax()]])
    return Convergence(float(r_hats.max()), float(min(bulk, len(states))), float(min(tail, len(states))), worst)


def _other_quantities(states: States) -> dict[str, Array]:
    traces = states.traces
    found = {"the likelihood": states.log_likelihood}
    for site, column in traces.columns.items():
        if np.ptp(turns := np.bincount(column.traces, minlength=len(traces))):
            key = f"how often {site.label!r} is reached"
            found[key] = found.get(key, 0) + turns
    returned = stack_values(list(traces.returned)) if traces.returned.dtype == object else traces.returned
    if returned.dtype != object and len(returned) == len(traces) and returned.size:
        found["the return value"] = returned
    return {name: values.reshape(len(traces), -1) for name, values in found.items()}


def _folded(chains: Array) -> Array:
    return np.abs(chains - chains.mean(axis=(1, 2), keepdims=True))


def _disagreement(chains: Array) -> Array:
    """For shape (quantities, chains, draws): the share of the variance that lies between halves of chains."""
    half = chains.shape[2] // 2
    means = np.concatenate([chains[..., :half].mean(axis=2), chains[..., half:].mean(axis=2)], axis=1)
    return np.nan_to_num(means.var(axis=1) / chains.var(axis=(1, 2)))
