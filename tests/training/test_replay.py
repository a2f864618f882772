import numpy as np
import pytest
import torch

import pyprob_like as pp
from pyprob_like import storage
from pyprob_like.distributions import Bernoulli, Normal
from pyprob_like.nn.packing import PackedTraces
from pyprob_like.training.optimizers import _orthogonalise
from pyprob_like.training.replay import ReplayBuffer, is_worth_replaying
from tests.models import g
from tests.training.test_checkpoints import assert_same

TINY = pp.Architecture(hidden=8, summary=8)


class OwnPrior:
    def sample(self):
        return np.random.normal()

    def log_prob(self, x):
        return -x * x / 2


def cluttered():
    """Has all that a buffer must keep, and all that it must leave out."""
    x = pp.sample(Normal(pp.covariate(Normal(0, 1), "dose"), 1), name="x")
    if pp.sample(Bernoulli(0.2), name="rare"):
        x += pp.sample(OwnPrior(), name="own")
    pp.factor(-np.inf if x > 2 else 0)
    pp.tag(x, "tag")
    pp.observe(Normal(x + pp.sample(Normal(0, 1), name="noise", control=False), 1), name="y")
    return object()


@pytest.mark.filterwarnings("ignore:No proposal can be learned")
def test_a_run_that_replays_resumes_to_the_last_bit(tmp_path):
    model, options = pp.Model(cluttered, reentrant=True), {"num_traces": 330, "seed": 0, "architecture": TINY}
    path = tmp_path / "run.h5"
    pp.train(model, checkpoint=pp.Checkpoint(path, stop_after=9), **options)
    kept = pp.Traces.from_tree(storage.read_file(path, "checkpoint")[1]["state"]["replay"])
    assert (len(kept), set(kept.names)) == (9 * 16, {"dose", "x", "rare", "own", "y"})
    resumed = pp.train(model, checkpoint=path, **options)
    assert_same(resumed, pp.train(model, **options))
    assert storage.read_file(path, "checkpoint")[1]["state"]["replay"] is None
    assert resumed.history != pp.train(model, passes=1, **options).history


def test_a_step_gets_its_own_batch_and_any_earlier_one():
    batches = PackedTraces.of(pp.simulate(g, 8, seed=0), TINY.is_observed).split(2)
    buffer, rng = ReplayBuffer(2, TINY.is_observed, None), np.random.default_rng(0)
    assert buffer.with_earlier(batches[0], rng) is batches[0]
    for batch in batches[:3]:
        buffer.add(batch)
    joined = {tuple(buffer.with_earlier(batches[3], rng)["mu"]) for _ in range(40)}
    assert joined == {(*batches[3]["mu"], *batch["mu"]) for batch in batches[:3]}


@pytest.mark.parametrize(
    ("drawn", "observed", "num_traces", "expected"),
    [(9, 47, 10**5, True), (10, 1, 10**5, False), (1, 48, 10**5, False), (1, 1, 10**7, False)],
)
def test_only_small_traces_of_a_run_that_fits_in_memory_are_replayed(drawn, observed, num_traces, expected):
    def model():
        pp.observe(Normal(np.full(observed, pp.sample(Normal(np.zeros(drawn), 1), name="x").sum()), 1), name="y")

    assert is_worth_replaying(pp.simulate(model, 4, seed=0), num_traces, TINY) == expected


def test_muon_takes_singular_values_over_a_wide_range_near_one():
    rotation = torch.linalg.qr(torch.randn(40, 30, generator=torch.Generator().manual_seed(0)))[0]
    for spectrum in (torch.logspace(-2.2, 0, 30), torch.eye(30)[0] + 0.004):
        result = rotation.T @ _orthogonalise(rotation * spectrum)
        assert (result - torch.eye(30)).abs().max() < 0.23
