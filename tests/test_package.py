import re
import subprocess
import sys
from importlib.metadata import version

import pyprob_like as pp
from tests.models import ROOT


def run(code, cwd=ROOT):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=cwd, timeout=600)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_weighting_and_the_command_line_load_no_torch():
    code = """
import sys, pyprob_like as pp, pyprob_like.cli
from simulators.gaussian.gaussian import model
pp.infer(model, {"y": [1, 2]}).summary()
print(sorted({"torch", "matplotlib"} & set(sys.modules)))
"""
    assert run(code) == "[]\n"


def test_no_seed_thread_count_or_collector_setting_is_changed():
    code = """
import gc, random, sys, numpy as np, torch

def state():
    generators = random.getstate(), np.random.get_state()[1].tolist(), np.random.get_state()[2:]
    return generators, torch.get_rng_state().tolist(), torch.get_num_threads(), gc.get_threshold()

torch.set_num_threads(2)
np.random.normal()
before = state()
import pyprob_like as pp
from simulators.gaussian.gaussian import model
pp.infer(model, {"y": [1, 2]}, network=pp.train(model, 200), num_samples=200)
print(state() == before, "torch._dynamo" in sys.modules)
"""
    assert run(code) == "True False\n"


def test_public_names_exist():
    assert all(getattr(pp, name) is not None for name in dir(pp))
    assert pp.__version__ == version("pyprob-like")


def test_the_python_in_the_docs_runs(tmp_path):
    pages = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
    programs = ["\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)) for page in pages]
    code = f"import sys; sys.path.append({str(ROOT)!r})  # Pages import the repository's simulators.\n"
    code += f"for program in {programs!r}:\n    exec(program, {{'__name__': '__main__'}})\n    print('end of page')"
    assert "is reliable" in run(code, tmp_path).split("end of page")[0]
