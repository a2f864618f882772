"""Find the model, the guide or the priors that `file.py:name` or `package.module:name` means."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from pyprob_like import lang
from pyprob_like.errors import ArgumentError, SimulatorError
from pyprob_like.execution import Model, Simulator
from pyprob_like.programs import is_model_file
from pyprob_like.text import listed, suggest


def find_model(spec: str) -> Model:
    """Import the model that `spec` names.

    The name may be that of a function, a `Model` or a subclass of `Model`. If `spec` has no name, it is "model".
    Or `spec` is the path of a TOML file, or of a program in the book's language.
    """
    if is_program_file(spec):
        return lang.load(spec)
    if is_model_file(spec):
        return Model(spec)
    simulator, name = _import_object(spec, "model")
    return simulator if isinstance(simulator, Model) else Model(simulator, name=name)


def is_program_file(spec: str) -> bool:
    return spec.lower().endswith(".clj")


def graph_of(model: Simulator) -> lang.Graph | str | None:
    """The graph of a program, or the reason that it has none. Any other kind of model gives None."""
    try:
        return model.graph() if isinstance(model, lang.Program) else None
    except lang.LanguageError as error:
        return str(error)


def is_saved(spec: str | None) -> bool:
    """Whether what stands in the place of a model is an HDF5 file, or the folder of a dataset."""
    if spec is None or (":" in spec and not Path(spec).is_file()):
        return False
    return Path(spec).suffix.lower() in (".h5", ".hdf5") or any(Path(spec).glob("shard-*.h5"))


def find_guide(spec: str) -> Any:
    """Import the guide that `spec` names. If `spec` has no name, it is "guide"."""
    return _import_object(spec, "guide")[0]


def find_priors(spec: str) -> Any:
    """Import the mapping of priors that `spec` names. If `spec` has no name, it is "priors"."""
    return _import_object(spec, "priors")[0]


def _import_object(spec: str, default_name: str) -> tuple[Any, str]:
    """Import the object that `spec` names. Returns it, and a name for it such as "file:name"."""
    source, colon, name = spec.rpartition(":")
    if not colon or spec.endswith(".py"):
        source, name = spec, default_name
    try:
        module = _import_file(Path(source)) if source.endswith(".py") else _import_module(source)
        imported = getattr(module, name, None)
        if isinstance(imported, type) and issubclass(imported, Model):
            imported = imported()
    except ArgumentError:
        raise
    except (Exception, SystemExit) as error:
        raise SimulatorError(f"Loading {spec} raised {type(error).__name__}: {error}") from error
    if imported is None:
        candidates = [key for key, value in vars(module).items() if _could_be_model(value, module)]
        raise ArgumentError(f"{source} has no {name!r}.{suggest(name, candidates)} It defines: {listed(candidates)}.")
    return imported, f"{Path(source).name.removesuffix('.py')}:{name}"


def _could_be_model(value: object, module: ModuleType) -> bool:
    """Whether a value is worth suggesting as a model: a `Model`, or a callable that the module defines."""
    return isinstance(value, Model) or (callable(value) and getattr(value, "__module__", "") == module.__name__)


def _import_module(name: str) -> ModuleType:
    """Import a module by its dotted name, looking first in the working directory."""
    if not all(part.isidentifier() for part in name.split(".")):
        raise ArgumentError(
            f"{name!r} is not file.py:name, package.module:name, file.toml, file.clj or an address such as "
            "tcp://127.0.0.1:5555. To launch a program, use --command."
        )
    sys.path.insert(0, str(Path.cwd()))
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if f"{name}.".startswith(f"{error.name}."):
            raise ArgumentError(f"There is no module {name!r}. For a file, write {name}.py:name.") from None
        raise


def _import_file(path: Path) -> ModuleType:
    """Import a Python file by its path, in such a way that worker processes can run its functions."""
    if not path.is_file():
        raise ArgumentError(f"There is no file {path}.")
    path = path.resolve()
    # As for a script, its neighbours can be imported. They come last, so that a `signal.py` hides nothing of Python's.
    sys.path.append(str(path.parent))
    if path.stem.isidentifier() and path.stem not in sys.modules:
        spec = importlib.util.find_spec(path.stem)
        if spec is not None and spec.origin == str(path):
            return importlib.import_module(path.stem)
    # Workers cannot import this file by its name, so they are sent its contents.
    import cloudpickle

    spec = importlib.util.spec_from_file_location(f"_pyprob_like_file_{path.stem}", path)
    assert spec is not None
    assert spec.loader is not None
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    cloudpickle.register_pickle_by_value(module)
    return module
