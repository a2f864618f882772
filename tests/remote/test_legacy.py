"""Programs that run once in a process, seed their own generators, write files, or have pointers in their addresses."""

import json
import math
import pickle
import shlex
import subprocess
import sys
from contextlib import ExitStack

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import pyprob_like as pp
from pyprob_like.execution import Batch
from pyprob_like.remote.launcher import fill_in
from tests.models import unreliable
from tests.monte_carlo import SIGMAS, assert_evidence, assert_moments
from tests.remote.conftest import PROGRAMS, processes_with

DATA = {"y": 2}
#: The mean and the standard deviation of mu, and the log evidence: with the program's own noise, and without.
NOISY = 2 / 2.25, math.sqrt(1.25 / 2.25), stats.norm.logpdf(2, 0, 1.5)
PLAIN = 0, math.sqrt(0.2), stats.norm.logpdf(0, 0, math.sqrt(1.25))


@pytest.fixture
def program(build):
    return build(PROGRAMS / "legacy.c")


@pytest.fixture
def legacy(program, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ExitStack() as stack:
        yield lambda arguments, **options: stack.enter_context(
            pp.RemoteModel.launch([program, *shlex.split(arguments)], **{"extension": False} | options)
        )


def assert_exact(posterior, exact):
    assert_moments(posterior, "mu", *exact[:2])
    assert_evidence(posterior, exact[2])


def assert_concern(model, words):
    """The user is warned when the fault is found, and no posterior is reliable from then on."""
    with pytest.warns(pp.InferenceWarning, match=words):
        pp.simulate(model, 4, seed=0)
    with pytest.warns(pp.InferenceWarning, match=f"The posterior is not reliable: .*{words}"):
        assert not pp.infer(model, DATA, method="lw", num_samples=8, seed=0).reliable


# Placeholders.


def test_a_program_that_takes_its_address_first(legacy):
    traces = pp.simulate(legacy("{address} plain", processes=3), 6, seed=0)
    assert sorted(traces["copy"]) == [0, 0, 1, 1, 2, 2]


def test_the_environment_has_what_the_placeholders_have():
    script = 'echo {copy} {seed} {address} = $PYPROB_LIKE_COPY $PYPROB_LIKE_SEED $PYPROB_LIKE_ADDRESS "($#)"'
    with pytest.raises(pp.SimulatorError, match=r"\| (0 \d+ ipc://\S+) = \1 \(0\)"):
        pp.RemoteModel.launch(["sh", "-c", script, "sh"])


@given(st.lists(st.sampled_from(["{", "}", "{}", "{0}", '{"seed": 1}', "${seed}", "{{address}}", "{seeds}", " ", "a"])))
def test_other_braces_are_the_command_s_own(parts):
    values, words = {"address": "A", "copy": "1", "seed": "7"}, ["".join(parts), "print(f'{address}')"]
    assert fill_in(words, values) == [*words, "A"]
    assert fill_in([*words, "-s={seed}", "{address}/{copy}"], values) == [*words, "-s=7", "A/1"]


def test_a_worker_s_copies_have_other_numbers(legacy):
    model = legacy("plain", processes=2, reentrant=True)
    with pickle.loads(pickle.dumps(model)) as in_worker:
        assert len({*pp.simulate(model, 2)["copy"], *pp.simulate(in_worker, 2)["copy"]}) == 4


# Noise.


def test_64_copies_with_a_default_seed(legacy):
    model = legacy("noise", processes=64)
    with pytest.warns(pp.InferenceWarning, match="copies share their noise"):
        posterior = pp.infer(model, DATA, num_samples=800, seed=0)
    assert posterior.diagnostics.concerns == ("the simulator's copies share their noise",)
    assert "{seed}" in posterior.diagnostics.verdict


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ("noise,clock", {"processes": 8}),
        ("coin", {"processes": 2}),
        ("noise", {"processes": 2, "extension": True}),
        ("noise", {"restart": True}),
        ("noise,argument,once {copy}", {"restart": True}),
        pytest.param("noise,clock,once", {"restart": True}, marks=pytest.mark.slow),
    ],
)
def test_shared_noise_is_found(legacy, arguments, options):
    assert_concern(legacy(arguments, **options), "share their noise")


def test_a_seed_from_the_clock_is_found_though_the_first_copies_start_in_different_seconds(
    program, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    script = f'if [ {{copy}} = 1 ] && mkdir late 2>/dev/null; then sleep 1.1; fi; exec {program} noise,clock,once "$1"'
    with pp.RemoteModel.launch(["sh", "-c", script, "sh", "{address}"], extension=False, restart=True) as model:
        assert_concern(model, "share their noise")


def test_copies_that_are_listening_share_their_noise_too(listening, program):
    with pp.RemoteModel([listening(program, "noise")[0] for _ in range(2)], extension=False) as model:
        assert_concern(model, "share their noise")


def test_a_process_that_is_started_again_after_crashes_repeats_its_noise(legacy):
    model = legacy("noise,crash", on_failure="discard")
    with pytest.warns(pp.InferenceWarning) as caught:
        pp.simulate(model, 12, seed=0), pp.simulate(model, 12, seed=0)
    assert any("share their noise" in str(warning.message) for warning in caught)


@unreliable
@pytest.mark.parametrize("arguments", ["noise,argument {seed}", "noise,environment"])
def test_copies_with_seeds_of_their_own_are_right(legacy, arguments):
    posterior = pp.infer(legacy(arguments, processes=4), DATA, num_samples=700, method="lw", seed=0)
    assert_exact(posterior, NOISY)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [("plain,log", {}), ("coin,environment", {}), ("write,read {copy}.txt", {}), ("noise", {"reentrant": True})],
)
def test_sound_copies_raise_no_alarm(legacy, arguments, options):
    model = legacy(arguments, processes=3, **options)
    assert len(pp.simulate(model, 6)) == 6
    assert not model.concerns


# Files and addresses.


def test_copies_that_read_each_other_s_scratch_file_are_an_error(legacy):
    model = legacy("write,read scratch.txt", processes=2, on_failure="discard")
    for _ in range(2):
        with pytest.raises(pp.SimulatorError, match=r"disturb each other.*scratch\.txt.*\{copy\}"):
            pp.infer(model, DATA)


def test_so_are_the_copies_of_workers(legacy):
    with pytest.raises(pp.SimulatorError, match="disturb each other"):
        pp.simulate(legacy("write,read scratch.txt"), 600, workers=2)


def test_a_shared_file_is_named_where_noise_hides_its_effect(legacy):
    assert_concern(legacy("write,read,noise,environment scratch.txt", processes=2), r"all write '.*scratch\.txt'")


@pytest.mark.parametrize(
    ("arguments", "options"), [("pointer", {"processes": 16}), ("pointer,once", {"restart": True})]
)
def test_pointers_in_addresses_are_named(legacy, arguments, options):
    assert_concern(legacy(arguments, **options), r"own pointers, as '\[forward\(\)\+0x")


def test_a_single_process_s_pointers_are_known_by_their_look(legacy):
    with pytest.warns(pp.InferenceWarning, match="seems to hold a pointer"):
        pp.simulate(legacy("pointer,long"), 2)


# A fresh process for each trace.


@pytest.mark.parametrize(
    ("habit", "on_failure", "processes"),
    [
        ("once", "raise", 1),
        ("once", "discard", 1),
        ("second", "raise", 1),
        ("second", "discard", 4),
        ("fifth", "discard", 1),
    ],
)
def test_a_program_that_cannot_run_again_is_told_to_restart(legacy, habit, on_failure, processes):
    with pytest.raises(pp.SimulatorError, match="restart=True"):
        pp.infer(legacy(habit, on_failure=on_failure, processes=processes), DATA, seed=0)


@unreliable
@pytest.mark.slow
def test_with_restart_it_is_right_and_says_what_it_could_not_check(legacy, program, capsys):
    model = legacy("once", restart=True, processes=2, on_failure="discard")
    posterior = pp.infer(model, {"y": 0}, method="lw", num_samples=120, seed=0)
    assert_exact(posterior, PLAIN)
    assert (posterior.failures, set(posterior["run"]), set(posterior["copy"])) == (0, {1}, {0, 1, 2, 3})
    assert "cannot be checked for a random generator with a fixed seed" in capsys.readouterr().err
    assert not processes_with(str(program) + "\0once\0")


@pytest.mark.parametrize("arguments", ["noise,once,argument {seed}", "noise,once,environment"])
def test_one_seed_gives_one_result(legacy, arguments):
    model = legacy(arguments, restart=True, processes=2)
    first, again, other = (pp.simulate(model, 8, seed=seed).results for seed in (0, 0, 1))
    assert np.array_equal(first, again)
    assert len({*first, *other}) == 16


@pytest.mark.slow
def test_restart_on_the_command_line(program, tmp_path):
    (tmp_path / "y.json").write_text('{"y": 0}')
    query = ["infer", "--command", f"{program} once", "--restart", "--observations", "y.json", "--method", "lw"]
    options = ["--num-samples", "40", "--seed", "0", "--json"]
    done = subprocess.run([sys.executable, "-m", "pyprob_like", *query, *options], capture_output=True, cwd=tmp_path)
    record = json.loads(done.stdout)
    assert record["variables"]["mu"]["mean"] == pytest.approx(PLAIN[0], abs=SIGMAS * PLAIN[1] / record["ess"] ** 0.5)


def test_a_seed_in_the_command_is_recorded_so_that_replays_repeat(legacy):
    target = pp.Target(legacy("noise,once,argument {seed}", restart=True, processes=2), DATA)
    traces = target.generate(6, seed=0)
    changed, log_ratio = target.update(traces, {"mu": 0.5}, seed=1)
    z = traces.results
    expected = [stats.norm.logpdf(mu) + stats.norm.logpdf(2, mu + z, 0.5) for mu in (0.5, traces["mu"])]
    assert np.array_equal(changed.results, z)
    assert log_ratio == pytest.approx(expected[0] - expected[1])


def test_processes_are_started_ahead_and_a_killed_execution_frees_its_own(legacy):
    model = legacy("once", restart=True, processes=2, reentrant=True)
    with Batch(model, 7, np.random.default_rng(0)) as batch:
        (paused,) = batch.start()
        assert (paused.ids.tolist(), sum(link.is_open for link in model._pool.links)) == ([0, 1], 4)
        batch.kill(np.array([0, 2, 4]))
        assert batch.resume([])[0].ids.tolist() == [3]
    assert not any(link.process for link in model._pool.links)


def test_with_restart_exactly_the_runs_that_crash_are_discarded(legacy):
    with pytest.warns(pp.InferenceWarning, match="executions failed"):
        traces = pp.simulate(legacy("crash", restart=True, processes=3, on_failure="discard"), 20, seed=0)
    assert np.array_equal(traces.finished, traces["mu"] <= 0)
