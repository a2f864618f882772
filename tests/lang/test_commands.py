"""The command line with a .clj file."""

import json
import shutil

import pytest

import pyprob_like as pp
from tests.command import COMMAND, run_forked
from tests.lang.programs import EXAMPLES
from tests.monte_carlo import assert_moments

COIN = '(let [p (sample (beta 1 1))] (observe "heads" (binomial 10 p) 8) p)'


def assert_coin(posterior, heads):
    mean = (heads + 1) / 12
    assert_moments(posterior, "p", mean, (mean * (1 - mean) / 13) ** 0.5)


def test_one_network_serves_the_written_data_and_new_data(tmp_path):
    (tmp_path / "coin.clj").write_text(COIN)
    (tmp_path / "new.json").write_text('{"heads": 1}')
    run_forked(tmp_path, "train", "coin.clj", "--output", "network.h5", "--num-traces", "3000", "--seed", "0")
    query = ["infer", "coin.clj", "--network", "network.h5", "--num-samples", "1000", "--seed", "0"]
    for heads, data in ((8, []), (1, ["--observations", "new.json"])):
        run_forked(tmp_path, *query, *data, "--output", f"{heads}.h5")
        posterior = pp.load(tmp_path / f"{heads}.h5")
        assert posterior.ess > 600  # The prior gives 450 at most.
        assert_coin(posterior, heads)


def test_a_program_is_served(tmp_path):
    (tmp_path / "coin.clj").write_text(COIN)
    with pp.RemoteModel.launch([COMMAND, "serve", tmp_path / "coin.clj"]) as remote:
        assert_coin(pp.infer(remote, {"heads": 3}, method="smc", num_samples=1000, seed=0), 3)


def test_inspect_prints_and_draws_the_graph(tmp_path):
    shutil.copy(EXAMPLES / "network.clj", tmp_path)
    done = run_forked(tmp_path, "inspect", "network.clj", "--num-traces", "20", "--plot", "graph.png", "--json")
    parents = {row["vertex"]: row["parents"] for row in json.loads(done.stdout)["graph"]}
    assert parents["starts"] == ["flat-battery", "empty-tank"]
    assert (tmp_path / "graph.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("options", "status"), [([], 0), (["--plot", "graph.png"], 1)])
def test_inspect_says_why_there_is_no_graph(tmp_path, options, status):
    done = run_forked(tmp_path, "inspect", EXAMPLES / "geometric.clj", "--num-traces", "20", *options, status=status)
    assert "geometric.clj, line 5, column 24: there is no graph" in done.stdout + done.stderr
