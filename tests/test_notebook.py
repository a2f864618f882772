"""Cells of a notebook, in a real kernel."""

import pytest
from jupyter_client.manager import KernelManager

pytestmark = pytest.mark.slow

MODEL = """
import time
import pyprob_like as pp
from pyprob_like.distributions import Normal

def model(seconds=0):
    time.sleep(seconds)
    pp.observe(Normal(pp.sample(Normal(0, 1), name="<b>mu"), 1), name="y")
"""


@pytest.fixture
def run_cell(tmp_path, monkeypatch):
    """Runs code, and gives the bundles that it displayed and the text that it printed."""
    monkeypatch.setenv("IPYTHONDIR", str(tmp_path))
    monkeypatch.delenv("MPLBACKEND", raising=False)
    manager = KernelManager(connection_file=str(tmp_path / "kernel.json"))
    manager.start_kernel(cwd=tmp_path)
    client = manager.client()

    def run(code):
        messages = []
        reply = client.execute_interactive(code, output_hook=messages.append, timeout=120, allow_stdin=False)["content"]
        assert reply["status"] == "ok", "\n".join(reply["traceback"])
        shown = [each["content"]["data"] for each in messages if each["msg_type"] in ("display_data", "execute_result")]
        return shown, "".join(each["content"]["text"] for each in messages if each["msg_type"] == "stream")

    try:
        client.start_channels()
        client.wait_for_ready(120)
        yield run
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)


def test_progress_a_table_and_each_figure_once(run_cell):
    assert run_cell(MODEL) == ([], "")
    shown, printed = run_cell("traces = pp.simulate(lambda: model(0.05), 30, seed=0)")
    assert (shown, "Warning" in printed) == ([], False)
    assert printed.count("\rSimulating") > 1
    assert "30/30" in printed

    (bundle,), _ = run_cell("posterior = pp.infer(model, {'y': 2}, num_samples=500, seed=0)\nposterior")
    assert bundle["text/plain"].startswith("<Posterior over")
    assert "<th>mean</th>" in bundle["text/html"]
    assert "<td>&lt;b&gt;mu</td>" in bundle["text/html"]
    assert "500 samples by" in bundle["text/html"]
    (summary,), _ = run_cell("posterior.summary()")
    assert summary["text/html"] == bundle["text/html"]

    for code, figures in [
        ("posterior.plot()", 1),
        ("figure = posterior.plot()", 1),
        ("posterior.plot_corner()\nposterior.plot()", 2),
    ]:
        shown, _ = run_cell(code)
        assert ["image/png" in bundle for bundle in shown] == [True] * figures, code
