"""Noise with record=False, of which traces hold only the seeds."""

import copy
import pickle
import random
import threading
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pytest
from scipy import stats

import pyprob_like as pp
from pyprob_like.distributions import Normal
from pyprob_like.instrument.numpy_generator import METHODS
from tests import exact
from tests.models import unreliable
from tests.monte_carlo import SIGMAS, assert_evidence, assert_expectation, assert_moments

READINGS = [1.5, 1.0, 3.5]
DATA = {"y": READINGS}
MOMENTS, LOG_EVIDENCE = exact.drifting_walk(READINGS)
SHARED_RANDOM, SHARED_GENERATOR = pp.Random(record=False), pp.Generator(record=False)
STORED_GAUSS = SHARED_RANDOM.gauss


def walk(normal):
    """Each step takes three normal draws, so `gauss` has a spare one at each output."""
    drift, level = pp.sample(Normal(0, 1), name="drift"), 0.0
    for _ in READINGS:
        level += drift + (normal(0, 1) + normal(0, 1) + normal(0, 1)) / 3**0.5
        pp.observe(Normal(level, 1), name="y")
    pp.tag(level, "level")


def with_random():
    walk(pp.Random(record=False).gauss)


def with_generator():
    walk(pp.Generator(record=False).normal)


def with_stored_method():
    walk(STORED_GAUSS)


def with_functions():
    with pp.intercept(record=False):
        walk(lambda loc, scale: (random.gauss(loc, scale) + np.random.normal(loc, scale)) / 2**0.5)


def with_scan():
    def step(state, t):
        level, normal = state
        level += drift + 0.6 * normal(0, 1) + (0.8 * first if t == 0 else 0.8 * normal(0, 1))
        pp.observe(Normal(level, 1), name="y")
        normal(0, 1)
        return level, normal

    drift, first = pp.sample(Normal(0, 1), name="drift"), STORED_GAUSS(0, 1)
    pp.tag(pp.scan(step, (0.0, STORED_GAUSS), len(READINGS))[0], "level")
    return STORED_GAUSS(0, 1)


def assert_exact(posterior):
    for name, (mean, std) in MOMENTS.items():
        assert_moments(posterior, name, mean, std)
    assert_evidence(posterior, LOG_EVIDENCE)


def test_the_exact_answer_is_that_of_plain_draws():
    rng = np.random.default_rng(0)
    drift = rng.normal(size=(200_000, 1))
    levels = (drift + rng.normal(size=(len(drift), 3))).cumsum(axis=1)
    likelihoods = stats.norm.pdf(READINGS, levels).prod(axis=1)
    terms = [likelihoods - np.exp(LOG_EVIDENCE)]
    for values, (mean, std) in zip((drift[:, 0], levels[:, -1]), MOMENTS.values(), strict=True):
        terms += [likelihoods * (values - mean), likelihoods * ((values - mean) ** 2 - std**2)]
    assert np.all(np.abs(np.mean(terms, axis=1)) < SIGMAS * stats.sem(terms, axis=1))


@pytest.mark.parametrize(
    ("simulator", "method"),
    [
        (with_random, "lw"),
        (with_stored_method, "lw"),
        *((fn, "smc") for fn in (with_generator, with_functions, with_scan)),
    ],
)
def test_weighted_posteriors_are_exact(simulator, method):
    model = pp.Model(simulator)
    assert_exact(pp.infer(model, DATA, method=method, num_samples=1200, seed=0))
    assert model.reentrant is None
    assert model.forks_from_scan_states


def test_a_network_leaves_the_posterior_exact():
    network = pp.train(with_random, 1000, passes=1, seed=0)
    assert_exact(pp.infer(with_random, DATA, network=network, method="is", num_samples=2000, seed=0))


@unreliable
@pytest.mark.parametrize("method", ["mh", "adaptive", "pmmh"])
def test_methods_that_move_traces_are_exact(method):
    options = {"budget": 8000, "chains": 64 if method == "mh" else None}
    assert_exact(pp.infer(with_stored_method, DATA, method=method, num_samples=2000, seed=0, **options))


@unreliable
@pytest.mark.parametrize("options", [{"reentrant": False}, {"timeout": 30}, {"tensors": True}])
def test_smc_is_exact_on_the_other_back_ends(options):
    assert_exact(pp.infer(pp.Model(with_stored_method, **options), DATA, method="smc", num_samples=400, seed=0))


@pytest.mark.parametrize("simulator", [with_stored_method, with_generator, with_functions, with_scan])
def test_copies_part_after_an_output(simulator):
    with pp.Target(simulator, DATA).particles(20, seed=0) as particles:
        while particles.advance():
            if particles.resamplings < 2:
                particles.fork(np.zeros(20, dtype=int))
        traces = particles.finish()
    assert len(set(traces["drift"])) == 1
    assert len(set(traces["level"])) == 20


def test_predictions_keep_what_the_data_say_of_the_noise():
    posterior = pp.infer(with_generator, DATA, method="lw", num_samples=3000, seed=0)
    predictions = posterior.predict(500, seed=0)
    assert set(predictions["level"]) <= set(posterior["level"])
    mean, std = MOMENTS["level"]
    error = np.sqrt(std**2 / posterior.ess + (std**2 + 1) / 500)
    assert abs(predictions["y"][:, -1].mean() - mean) < SIGMAS * error


def half_normal_noise():
    def draw():
        return STORED_GAUSS(0, 1), pp.sample(Normal(0, 1), name="x")

    before = STORED_GAUSS(0, 1)
    noise, x = pp.rejection(draw, lambda pair: pair[0] > 0)
    pp.tag(noise, "noise")
    pp.observe(Normal(x + 0.6 * before + 0.8 * STORED_GAUSS(0, 1), 1), name="y")
    return before, noise, STORED_GAUSS(0, 1)


@pytest.mark.parametrize("method", ["lw", "is"])
def test_undone_tries_take_their_noise_with_them(method):
    network = pp.train(half_normal_noise, 300, passes=1, seed=0) if method == "is" else None
    posterior = pp.infer(half_normal_noise, {"y": 1.5}, network=network, method=method, num_samples=500, seed=0)
    assert_moments(posterior, "x", 0.5, (2 / 3) ** 0.5)
    assert_expectation(posterior, posterior["noise"], (2 / np.pi) ** 0.5)
    assert set(map(tuple, posterior.predict(50, seed=0).results)) <= set(map(tuple, posterior.results.tolist()))


PAUSES = {
    "sample": lambda: pp.sample(Normal(0, 1), name="x"),
    "tag": lambda: pp.tag(0, "x"),
    "covariate": lambda: pp.covariate(Normal(0, 1), "x"),
    "run": lambda: pp.run(["true"]),
    "inference": lambda: pp.simulate(lambda: SHARED_RANDOM.random(), 2, seed=0),
}


@pytest.mark.parametrize("pause", PAUSES)
def test_interleaved_executions_keep_their_own_streams(pause):
    def simulator():
        first = SHARED_RANDOM.random()
        PAUSES[pause]()
        return first, SHARED_RANDOM.random()

    traces = pp.simulate(pp.Model(simulator, reentrant=True), 5, seed=0)
    for seed, drawn in zip(traces["(seed)"].tolist(), traces.results, strict=True):
        plain = random.Random(seed)
        assert tuple(drawn) == (plain.random(), plain.random())


@pytest.mark.parametrize("options", [{"reentrant": False}, {"reentrant": False, "timeout": 30}])
def test_an_execution_leaves_no_generator_to_the_next(options):
    traces = pp.simulate(pp.Model(lambda: SHARED_RANDOM.random(), **options), 5, seed=0)
    assert traces.results.tolist() == [random.Random(seed).random() for seed in traces["(seed)"].tolist()]


def test_threads_keep_their_own_streams():
    barrier = threading.Barrier(2, timeout=30)

    def simulator():
        barrier.wait()
        first = SHARED_RANDOM.random()
        barrier.wait()
        return first, SHARED_RANDOM.random()

    def simulate(seed):
        return pp.Target(pp.Model(simulator, reentrant=False)).generate(3, seed=seed)

    with ThreadPoolExecutor(2) as threads:
        for traces in threads.map(simulate, range(2)):
            for seed, drawn in zip(traces["(seed)"].tolist(), traces.results, strict=True):
                plain = random.Random(seed)
                assert tuple(drawn) == (plain.random(), plain.random())


def test_a_seed_is_drawn_only_where_noise_follows():
    def simulator():
        rng = pp.Random(record=False)
        total = sum(rng.random() for _ in range(60_000))
        for _ in range(5):
            pp.observe(Normal(total, 1), name="y")
        pp.factor(rng.random() * 0)
        return rng.random()

    traces = pp.Target(simulator, {"y": None}).generate(2, seed=0)
    assert traces["(seed)"].shape == (2, 3)


def test_later_draws_go_straight_to_the_real_generator():
    def simulator():
        with pp.intercept(record=False):
            functions = SHARED_RANDOM.random, SHARED_GENERATOR.random, random.random, np.random.rand
            return [(function(), type(function.func.__self__).__name__)[1] for function in functions]

    assert list(pp.simulate(simulator, 1, seed=0).results[0]) == ["Random", "Generator", "Random", "RandomState"]


def test_blocks_inside_and_after_an_unrecorded_one_are_their_own():
    def simulator():
        with pp.intercept():
            with pp.intercept(record=False):
                random.random()
                with pp.intercept():
                    random.random()
                random.random()
            random.random()

    assert len([name for name in pp.simulate(simulator, 3, seed=0).names if name != "(seed)"]) == 2


def test_the_methods_are_those_of_the_real_generators():
    def draws(rng):
        return [*rng.multivariate_hypergeometric([3, 4], 2), stats.norm.rvs(random_state=rng), *rng.permutation(3)]

    def legacy_draws(module):
        return [module.randint(9), module.randn(), module.choice(7), module.uniform(2, 1)]

    def simulator():
        with pp.intercept(record=False):
            return [
                *draws(np.random.default_rng()),
                *legacy_draws(np.random),
                np.random.ranf(),
                SHARED_GENERATOR.rand(),
            ]

    traces = pp.simulate(simulator, 1, seed=0)
    first, second = map(np.random.PCG64, traces["(seed)"][0].tolist())
    legacy = np.random.RandomState(second)
    assert list(traces.results[0]) == [*draws(np.random.Generator(first)), *legacy_draws(legacy), *legacy.rand(2)]
    assert set(METHODS) - set(vars(SHARED_GENERATOR)) == {"bit_generator", "seed", "spawn", "get_state", "set_state"}


def test_copies_stay_unrecorded_and_hold_no_state():
    def simulator():
        STORED_GAUSS(0, 1)
        with pp.intercept(record=False):
            random.random()
            originals = SHARED_RANDOM, SHARED_GENERATOR, STORED_GAUSS, random.random
            for copies in (copy.deepcopy(originals), pickle.loads(cloudpickle.dumps(originals))):
                assert copies[2:] == originals[2:]
                copies[0].random(), copies[1].random()

    assert pp.simulate(simulator, 2, seed=0).names == ["(seed)"]


def test_a_subclass_keeps_its_own_methods():
    class Loaded(pp.Random):
        def randint(self, a, b):
            return b

    rng = Loaded(record=False)
    assert pp.simulate(lambda: rng.randint(1, 10**9) + int(rng.random()), 1, seed=0).results[0] == 10**9


def test_a_plain_call_follows_the_global_generators():
    def draws():
        random.seed(0), np.random.seed(0)
        return SHARED_RANDOM.random(), SHARED_GENERATOR.normal(), SHARED_GENERATOR.randn()

    assert draws() == draws() != (SHARED_RANDOM.random(), SHARED_GENERATOR.normal(), SHARED_GENERATOR.randn())


def test_what_would_fix_or_share_the_noise_is_refused():
    def seeded():
        with pp.intercept(record=False):
            random.seed(1)
            return random.random()

    with pytest.warns(pp.InferenceWarning, match="is ignored"):
        assert len(set(pp.simulate(seeded, 5, seed=0).results)) == 5
    with pytest.raises(pp.ArgumentError, match="setstate"):
        SHARED_RANDOM.setstate(random.getstate())
    with pytest.raises(pp.ArgumentError, match="record must be True or False"):
        pp.Generator(record="no")
    for reentrant in (None, False):
        with pytest.raises(pp.SimulatorError, match="does not go with vectorized"):
            pp.simulate(pp.Model(with_generator, vectorized=True, reentrant=reentrant), 5, seed=0)
