"""Run a measurement in a fresh process, and print Markdown tables."""

import json
import os
import subprocess
import sys
from pathlib import Path
from statistics import median
from typing import Any

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
OURS = [sys.executable, HERE / "measure_ours.py"]
SPEED = [sys.executable, HERE / "measure_speed.py"]
SHARES = [sys.executable, HERE / "measure_shares.py"]
SOAK = [sys.executable, HERE / "measure_soak.py"]
METHODS = [sys.executable, HERE / "measure_methods.py"]
DISK = [sys.executable, HERE / "measure_disk.py"]
READING = [sys.executable, HERE / "measure_reading.py"]
PROPOSALS = [sys.executable, HERE / "measure_proposals.py"]
BLACK_BOXES = [sys.executable, HERE / "measure_black_boxes.py"]
EXPERIMENTS = [sys.executable, HERE / "measure_experiments.py"]
PROGRAMS = [sys.executable, HERE / "measure_programs.py"]
NOISE = [sys.executable, HERE / "measure_noise.py"]
LANGUAGES = [sys.executable, HERE / "measure_languages.py"]
GRADIENTS = [sys.executable, HERE / "measure_gradients.py"]
HARD = [sys.executable, HERE / "measure_hard.py"]
PYPROB = [ROOT / ".venv-peers/bin/python", HERE / "measure_pyprob.py"]
PYRO = [PYPROB[0], HERE / "measure_pyro.py"]
PYRO_NUTS = [PYPROB[0], HERE / "measure_pyro_nuts.py"]
NUMPYRO = [ROOT / ".venv-numpyro/bin/python", HERE / "measure_numpyro.py"]
SBI = [PYPROB[0], HERE / "measure_sbi.py"]
SBI_BLACK_BOXES = [PYPROB[0], HERE / "measure_sbi_black_boxes.py"]
C2ST = [PYPROB[0], HERE / "measure_c2st.py"]
SAMPLERS = [ROOT / ".venv-samplers/bin/python", HERE / "measure_samplers.py"]
PARTICLES = [SAMPLERS[0], HERE / "measure_particles.py"]
ENVIRONMENT = os.environ | {"PYTHONPATH": str(ROOT)}


def measure(command: list[Any], *arguments: Any, **variables: str) -> dict[str, Any]:
    """Run a measuring script with extra environment `variables`, and return the line of JSON that it prints."""
    print(Path(command[1]).stem, *arguments, file=sys.stderr)
    done = subprocess.run([*command, *map(str, arguments)], capture_output=True, text=True, env=ENVIRONMENT | variables)
    if done.returncode:
        sys.exit(done.stderr)
    return json.loads(next(line for line in done.stdout.splitlines() if line.startswith("{")))


def spread(values: list[float], form: str = ",.0f") -> str:
    """Format values as their median and their range."""
    return f"{median(values):{form}} ({min(values):{form}} to {max(values):{form}})"


def show(header: list[str], rows: list[list[str]]) -> None:
    """Print a Markdown table."""
    for row in (header, ["---"] * len(header), *rows):
        print("|", " | ".join(row), "|")
    print(flush=True)


def built(name: str, source: Path | None = None) -> Path:
    """Compile a simulator in C++, by default the example of this name, and return the program's path."""
    from pyprob_like.remote.compiling import compiler_line

    program = ROOT / "build" / name
    program.parent.mkdir(exist_ok=True)
    subprocess.run(compiler_line([source or ROOT / f"simulators/{name}_cpp/{name}.cpp"], program), check=True)
    return program
