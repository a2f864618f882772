"""What releases have promised. Nothing that is here may change; `python -m tests.frozen.make` adds what is new."""

from pathlib import Path

FOLDER = Path(__file__).parent
