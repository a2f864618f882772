"""Thousands of sites: packed traces, tables of weights, and the rare sites that share a row."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import pyprob_like as pp
from pyprob_like.distributions import Categorical, DiscreteUniform, Normal
from pyprob_like.nn import layers
from pyprob_like.nn.packing import PackedTraces
from pyprob_like.nn.scoring import ConditioningData, log_ratios
from pyprob_like.traces import Observations, Traces
from pyprob_like.training.optimizers import Adam, RowAdam, RowGradient
from tests.frozen.contents import plain
from tests.models import narrow, scrambled, unreliable
from tests.monte_carlo import SIGMAS
from tests.training.test_checkpoints import assert_same


@pytest.fixture(autouse=True)
def few_unshared_sites(monkeypatch):
    monkeypatch.setattr(layers, "_UNSHARED_NUMBERS", 3)
    monkeypatch.setattr(layers, "_UNSHARED_ARRAYS", 1)
    monkeypatch.setattr(layers, "_TRACES_PER_DRAW", 4)


def varied():
    """Numbers, categories and arrays, each at 30 sites. Ten draws call for a memory."""
    branch = pp.sample(DiscreteUniform(0, 30), name="branch")
    total = sum(pp.sample(Normal(branch, 1), name=f"x{(branch + step // 4) % 30}") for step in range(7))
    total += pp.sample(Categorical(np.ones(2 + branch % 3)), name=f"kind{branch}")
    pp.observe(Normal(total + pp.sample(Normal([0, branch], 1), name=f"pair{branch}"), 20), name="y")


def mirrored():
    """The data say nothing of a draw unless its site is known, since every other site has its sign turned."""
    branch = pp.sample(DiscreteUniform(0, 40), name="branch", control=False)
    pp.observe(Normal((-1) ** branch * pp.sample(Normal(0, 1), name=f"x{branch}"), 0.5), name="y")


def columns_of(traces):
    return {site: plain(column.to_tree()) for site, column in traces.columns.items()}


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.lists(st.integers(0, 11), min_size=1, max_size=20), st.integers(1, 9))
def test_packed_traces_are_taken_joined_and_split_as_others_are(indices, size):
    parts = [pp.simulate(pp.Model(varied, reentrant=True), 6, seed=seed) for seed in (0, 1)]
    packed = PackedTraces.concatenate([PackedTraces.of(part, pp.Architecture().is_observed) for part in parts])
    assert len(packed.draws) <= 6
    whole = Traces.concatenate(parts)
    for ours, theirs in zip(*(traces.take(indices).split(size) for traces in (packed, whole)), strict=True):
        assert columns_of(ours) == columns_of(theirs)
        assert ours.lengths.tolist() == theirs.lengths.tolist()


@unreliable
def test_both_passes_read_the_same_rows_and_offsets(tmp_path):
    network = scrambled(varied, 0.05, hidden=8, summary=8)
    shared = [table for table in network.site_tables if table.offsets is not None]
    assert {(table.site.family, table.site.shape) for table in shared} == {
        ("Normal", ()),
        ("Normal", (2,)),
        ("Categorical", ()),
    }
    network.save(tmp_path / "network.h5")
    loaded, data = pp.load(tmp_path / "network.h5"), Observations({"y": [50, 60]})
    assert_same(loaded, network)
    traces = pp.simulate(varied, 40, seed=1)
    with torch.no_grad():
        in_training = log_ratios(network, traces, data=ConditioningData([data], np.zeros(40, int))).numpy()
    in_inference = [replayed_log_ratio(loaded, traces.take([index]), data) for index in range(40)]
    assert in_training.std() > 0.1
    assert in_inference == pytest.approx(in_training, abs=1e-3)


def replayed_log_ratio(network, trace, data):
    """log p - log q of one trace's draws, by the pass of inference."""
    state, total = network.begin(data, 1, weighted=False), 0
    draws = [
        (c.steps[row], site, c, row) for site, c in trace.columns.items() if site.control for row in range(len(c.steps))
    ]
    for _, site, column, row in sorted(draws, key=lambda draw: draw[0]):
        events = pp.execution.Events(site, np.zeros(1, int), column.prior.take([row]), counts=column.counts[[row]])
        fixed = pp.inference.FixedValues(np.ones(1, bool), column.values[[row]])
        total += state.propose([events], np.random.default_rng(0), [fixed])[0].log_ratio[0]
    return total


def test_rare_sites_learn_their_own_posteriors_and_resume_to_the_last_bit(tmp_path):
    traces = pp.simulate(mirrored, 3000, seed=0)
    options = {"num_traces": 6400, "seed": 0, "architecture": narrow(), "optimizer": pp.Optimizer(64, 0.03)}
    network = pp.train(traces, **options)
    assert sorted(len(table.rows) for table in network.site_tables) == [1, 3]
    losses = log_ratios(network, pp.simulate(mirrored, 2000, seed=1)).detach().numpy()
    best, error = -np.log(5) / 2, losses.std() / 2000**0.5
    assert best - SIGMAS * error < losses.mean() < 0.8 * best

    options["num_traces"] = 1280
    pp.train(traces, checkpoint=pp.Checkpoint(tmp_path / "run.h5", stop_after=7), **options)
    assert_same(pp.train(traces, checkpoint=tmp_path / "run.h5", **options), pp.train(traces, **options))


def test_each_row_of_a_table_follows_adam_on_the_steps_that_use_it():
    generator, table, adam, row_adam = torch.Generator().manual_seed(0), torch.zeros(2, 3), Adam(fused=False), RowAdam()
    rows = [torch.zeros(3) for _ in range(4)]
    for step, used in enumerate([[0, 1], [1], [1, 3], [0, 3], [3]]):
        table = torch.cat([table, torch.zeros(2, 3)]) if step == 2 else table
        gradients = torch.randn(len(used), 3, generator=generator)
        row_adam.step("table", table, RowGradient(torch.tensor(used) if step else None, gradients), 0.1)
        for index, gradient in zip(used, gradients, strict=True):
            rows[index].grad = gradient
        adam.step([rows[index] for index in used], 0.1)
    assert torch.allclose(table, torch.stack(rows), atol=1e-5)
    assert not table[2].any()
