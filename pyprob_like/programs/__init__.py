"""Programs as they are: executables that read an input and write an output.

`running` has `run`, and the connection to the `supervisor`, a small process that starts programs and cleans up after
them. `model_file` reads a simulator from a TOML file, with its `templates` and the readers of its `outputs`.
"""

from pyprob_like.programs.model_file import ModelFile, is_model_file
from pyprob_like.programs.running import ProgramError, ProgramResult, run

__all__ = ["ModelFile", "ProgramError", "ProgramResult", "is_model_file", "run"]
