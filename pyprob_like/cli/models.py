"""Find the model or the guide that `file.py:name` or `package.module:name` means."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from pyprob_like.errors import ArgumentError, SimulatorError
from pyprob_like.execution import Model
from pyprob_like.text import listed, suggest


def find_model(spec: str) -> Model:
    """The name may be that of a function, a `Model` or a subclass of it. Without one, it is `model`."""
    found, name = _find(spec, "model")
    return found if isinstance(found, Model) else Model(found, name=name)


def find_guide(spec: str) -> Any:
    """Without a name, it is `guide`."""
    return _find(spec, "guide")[0]


def _find(spec: str, default: str) -> tuple[Any, str]:
    """The object, and what to call it."""
    source, colon, name = spec.rpartition(":")
    if not colon or spec.endswith(".py"):
        source, name = spec, default
    try:
        module = _from_file(Path(source)) if source.endswith(".py") else _from_name(source)
        found = getattr(module, name, None)
        if isinstance(found, type) and issubclass(found, Model):
            found = found()
    except ArgumentError:
        raise
    except (Exception, SystemExit) as error:
        raise SimulatorError(f"Loading {spec} raised {type(error).__name__}: {error}") from error
    if found is None:
        own = [key for key, value in vars(module).items() if _could_be_model(value, module)]
        raise ArgumentError(f"{source} has no {name!r}.{suggest(name, own)} It defines: {listed(own)}.")
    return found, f"{Path(source).name.removesuffix('.py')}:{name}"


def _could_be_model(value: object, module: ModuleType) -> bool:
    return isinstance(value, Model) or (callable(value) and getattr(value, "__module__", "") == module.__name__)


def _from_name(name: str) -> ModuleType:
    if not all(part.isidentifier() for part in name.split(".")):
        raise ArgumentError(
            f"{name!r} is not file.py:name, package.module:name or an address such as tcp://127.0.0.1:5555. "
            "To launch a program, use --command."
        )
    sys.path.insert(0, str(Path.cwd()))
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError as error:
        if f"{name}.".startswith(f"{error.name}."):
            raise ArgumentError(f"There is no module {name!r}. For a file, write {name}.py:name.") from None
        raise


def _from_file(path: Path) -> ModuleType:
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
