import os
import subprocess
import sys

from tests.models import ROOT


def test_training_and_refining_work_on_a_device_that_refuses_to_mix_with_the_cpu():
    command = [sys.executable, "-m", "pytest", "-q", "--tb=short", "tests/training/on_other_device.py"]
    done = subprocess.run(command, cwd=ROOT, env=os.environ | {"PYTHONPATH": str(ROOT)}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
