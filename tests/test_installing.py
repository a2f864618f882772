import subprocess

from tests.models import ROOT


def test_a_wheel_trains_and_infers_and_builds_a_simulator_outside_the_checkout():
    done = subprocess.run([ROOT / "scripts/check-install", "wheel"], capture_output=True, text=True, timeout=900)
    assert "gives the exact answer" in done.stdout, done.stderr
