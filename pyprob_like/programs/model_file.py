"""A simulator from a TOML file, which names a program, its priors, the templates of its input, and its outputs.

The file is checked whole when it is read, and each mistake is reported with its key. Nothing in it is evaluated: a
distribution is a table of parameters, in which a text is the name of an earlier value.
"""

import hashlib
import inspect
import json
import os
import re
import shlex
import shutil
import tomllib
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, TypeGuard

import numpy as np

from pyprob_like import distributions, primitives
from pyprob_like.distributions import Distribution, Exact
from pyprob_like.distributions.designs import Designs
from pyprob_like.errors import ArgumentError
from pyprob_like.programs.outputs import OutputReader, interpolated
from pyprob_like.programs.running import ProgramError, ProgramResult, checked_timeout, name_in_folder, quoted, run
from pyprob_like.programs.templates import Template
from pyprob_like.storage.access import MOST_TEXT_BYTES, in_megabytes
from pyprob_like.text import listed, suggest

#: The placeholder that is a new seed for each run, unless a prior or a covariate has that name.
_SEED = "seed"
_FAMILIES = {name: getattr(distributions, name) for name in distributions.__all__ if name != "Distribution"}
#: The parameter of an output's noise that takes the program's value, unless the file says which does.
_CENTRES = dict.fromkeys(("Normal", "StudentT", "Laplace", "Cauchy", "VonMises", "TruncatedNormal"), "loc")
_CENTRES |= {"LogNormal": "loc", "MultivariateNormal": "loc", "Poisson": "rate"}

#: The keys of the file and of an output, with the types of their values.
_KEYS: dict[str, tuple[type, ...]] = {
    "command": (list, str),
    "priors": (dict,),
    "covariates": (dict,),
    "templates": (dict,),
    "stdin": (str,),
    "copy": (list,),
    "env": (dict,),
    "outputs": (dict,),
    "timeout": (int, float),
    "check": (bool,),
    "keep_failed": (bool,),
    "on_failure": (str,),
    "name": (str,),
}
_OUTPUT_KEYS: dict[str, tuple[type, ...]] = {
    "file": (str,),
    "column": (str, int),
    "key": (str,),
    "pattern": (str,),
    "skip": (int,),
    "last": (bool,),
    "size": (int, str),
    "interpolate": (dict,),
    "noise": (dict,),
    "tolerance": (int, float),
    "integer": (bool,),
    "allow_nan": (bool,),
}
_INTERPOLATION_KEYS: dict[str, tuple[type, ...]] = {"column": (str, int), "at": (str, list)}
_TYPE_NAMES = {list: "a list", str: "text", dict: "a table", int: "a whole number", float: "a number"}
_TYPE_NAMES[bool] = "true or false"


def is_model_file(source: object) -> TypeGuard[str | os.PathLike[str]]:
    """Whether this is the path of a TOML file."""
    return isinstance(source, str | os.PathLike) and os.fspath(source).lower().endswith(".toml")


class _KeyProblem(Exception):
    """A mistake in the file. Its arguments are the key, and the words that follow it in the message."""


@contextmanager
def _blaming(key: str, lead: str = "") -> Iterator[None]:
    """Turn an error in the block into a mistake at a key."""
    try:
        yield
    except (ValueError, TypeError, OSError, re.error) as error:
        raise _KeyProblem(key, f"{lead}{error}") from None


class _Reference(NamedTuple):
    """A parameter that is the value of a prior, a covariate or an output, or else its logarithm."""

    name: str
    takes_log: bool = False


class _DistributionTable:
    """A family with its parameters, which may refer to the values with these `names`.

    If it is the noise of an `output`, some parameter must take that output's value. With `Censored` and `Truncated`
    that may be a parameter of the distribution inside.
    """

    def __init__(self, key: str, table: Any, names: Collection[str], output: str | None = None) -> None:
        if not isinstance(table, dict) or not isinstance(family := table.get("distribution"), str):
            raise _KeyProblem(key, 'must be a table such as { distribution = "Normal", loc = 0, scale = 1 }.')
        if family not in _FAMILIES:
            hint = suggest(family, _FAMILIES) or f" Use one of {listed(_FAMILIES, len(_FAMILIES))}."
            raise _KeyProblem(f"{key}.distribution", f"is {family!r:.60}, which is no distribution.{hint}")
        self._family, signature = _FAMILIES[family], inspect.signature(_FAMILIES[family].__init__)
        known = ["distribution", *list(signature.parameters)[1:]]
        if output is not None and (limits := sorted(table.keys() & {"low", "high"} - {*known})):
            raise _KeyProblem(
                f"{key}.{limits[0]}",
                f'is no parameter of {family}. For a detection limit, write {{ distribution = "Censored", '
                f'{limits[0]} = ..., dist = {{ distribution = "{family}", ... }} }}.',
            )
        _require_known(key, table, known)
        self.names_used: list[str] = []
        inner_output = None if output in table.values() else output
        self._parameters = {
            name: self._parse(f"{key}.{name}", value, names, inner_output if name == "dist" else None)
            for name, value in table.items()
            if name != "distribution"
        }
        if output is not None and output not in self.names_used:
            if (centre := _CENTRES.get(family)) is None or centre in table:
                raise _KeyProblem(key, f"does not use the program's value. Give one of its parameters as {output!r}.")
            self._parameters[centre] = _Reference(output, takes_log=family == "LogNormal")
            self.names_used.append(output)
        self._constant: Distribution | None = None
        with _blaming(key, f"is not a valid {family}: "):
            signature.bind(None, **self._parameters)
            if not self.names_used:
                self({}).sample(np.random.default_rng(0))
                self._constant = self({})

    def __call__(self, values: Mapping[str, Any]) -> Distribution:
        if self._constant is not None:
            return self._constant
        distribution: Distribution = self._family(**{k: _resolved(v, values) for k, v in self._parameters.items()})
        return distribution

    @property
    def takes_log(self) -> bool:
        """Whether the output is the median of a `LogNormal`, here or in the distribution inside."""
        return any(getattr(parameter, "takes_log", False) for parameter in self._parameters.values())

    def _parse(self, key: str, value: Any, names: Collection[str], output: str | None = None) -> Any:
        if isinstance(value, list):
            return [self._parse(key, element, names) for element in value]
        if isinstance(value, dict):
            inner = _DistributionTable(key, value, names, output)
            self.names_used += inner.names_used
            return inner
        if isinstance(value, int | float):
            return value
        if not isinstance(value, str) or value not in names:
            choices = f", or one of the names {listed(map(repr, names))}" if names else ""
            raise _KeyProblem(key, f"is {value!r:.60}, and must be a number{choices}.{suggest(str(value), names)}")
        self.names_used.append(value)
        return _Reference(value)


def _resolved(parameter: Any, values: Mapping[str, Any]) -> Any:
    if isinstance(parameter, _Reference):
        if not parameter.takes_log:
            return values[parameter.name]
        with np.errstate(divide="ignore", invalid="ignore"):  # The statement reports a parameter that is not finite.
            return np.log(values[parameter.name])
    if isinstance(parameter, list):
        return [_resolved(element, values) for element in parameter]
    return parameter(values) if isinstance(parameter, _DistributionTable) else parameter


class _Output:
    """One table of `outputs`: where the program's value is, and how the data lie around it.

    Its noise may refer to any of the `names`. The `inputs` are those of the covariates and the priors.
    """

    def __init__(self, name: str, table: Any, names: Collection[str], inputs: Collection[str]) -> None:
        key = f"outputs.{name}"
        _require_types(key, table, _OUTPUT_KEYS)
        for rivals in (("column", "key", "pattern"), ("noise", "tolerance", "integer"), ("last", "size")):
            if len(given := [rival for rival in rivals if rival in table]) > 1:
                raise _KeyProblem(key, f"has both {given[0]} and {given[1]}. Give one of them.")
        if table.get("allow_nan") and table.keys() & {"noise", "integer"}:
            raise _KeyProblem(f"{key}.allow_nan", "goes only with an output of real numbers that has no noise.")
        for option in ("column", "size", "tolerance", "skip"):
            value = table.get(option, 1)
            if not isinstance(value, str) and not (value > 0 or (option, value) == ("skip", 0)):
                raise _KeyProblem(f"{key}.{option}", f"must be above zero, and is {value}.")
        if isinstance(size := table.get("size"), str) and size not in names:
            raise _KeyProblem(f"{key}.size", f"is {size!r:.60}, which is no covariate.{suggest(size, names)}")
        with _blaming(f"{key}.file", "is not valid: "):
            self.file = name_in_folder(table["file"]) if "file" in table else None
        with _blaming(f"{key}.pattern", "is not a valid regular expression: "):
            pattern = re.compile(table["pattern"], re.MULTILINE) if "pattern" in table else None
        if pattern is not None and pattern.groups != 1:
            raise _KeyProblem(f"{key}.pattern", r"needs one group in parentheses around the number, as in 'y = (\S+)'.")
        self.name, self._table = name, table
        self._reader = OutputReader(table.get("column"), table.get("key"), pattern, table.get("skip", 0))
        #: Where the column is interpolated, if it is: a list of numbers, or the name of an input.
        self.points: str | list[float] | None = None
        if "interpolate" in table:
            _check_interpolation(f"{key}.interpolate", table, inputs)
            self.points = table["interpolate"]["at"]
            self._grid_reader = OutputReader(table["interpolate"]["column"], skip=table.get("skip", 0))
        self.noise = None
        if "noise" in table:
            self.noise = _DistributionTable(f"{key}.noise", table["noise"], names, name)

    def read(self, program: str, result: ProgramResult, values: Mapping[str, Any]) -> Any:
        """The program's value. Output that is garbled fails the execution."""
        text = result.stdout if self.file is None else result.files[self.file]
        try:
            numbers = self._reader(text)
            if self.points is not None:
                points = values[self.points] if isinstance(self.points, str) else self.points
                numbers = interpolated(self._grid_reader(text), numbers, points)
            return self._checked(numbers, values)
        except ValueError as error:
            source = "standard output" if self.file is None else f"file {self.file!r}"
            printed = quoted(source, text) + quoted("standard error", result.stderr)
            raise ProgramError(f"ran {program!r} for outputs.{self.name}, and its {source} {error}", printed) from None

    def distribution(self, values: Mapping[str, Any]) -> Distribution:
        if self.noise is not None:
            return self.noise(values)
        return Exact(values[self.name], self._table.get("tolerance"), allow_nan=self._table.get("allow_nan", False))

    def _checked(self, numbers: Any, values: Mapping[str, Any]) -> Any:
        if self._table.get("last") and numbers.ndim and len(numbers):
            numbers = numbers[-1]
        if (size := self._table.get("size")) is not None:
            expected = np.size(values[size]) if isinstance(size, str) else size
            if numbers.size != expected:
                hint = ""
                if isinstance(size, str) and "column" in self._table and numbers.size > expected:
                    hint = f'. If it has a grid of its own, add interpolate = {{ column = ..., at = "{size}" }}'
                raise ValueError(f"has {numbers.size} number{'s' * (numbers.size != 1)} in place of {expected}{hint}")
            numbers = np.atleast_1d(numbers)
        is_valid = np.isfinite(numbers) | (np.isnan(numbers) & self._table.get("allow_nan", False))
        if self._table.get("integer"):
            is_valid &= (numbers == np.round(numbers)) & (np.abs(numbers) <= 2**53)
        if not is_valid.all():
            kind = "whole" if self._table.get("integer") else "finite"
            raise ValueError(f"has {np.extract(~is_valid, numbers)[0]} in place of a {kind} number")
        if self.noise is not None and self.noise.takes_log and (numbers <= 0).any():
            raise ValueError(
                f"gives {np.min(numbers):g}, and the median of LogNormal noise must be above zero. Leave out such "
                "a reading, as one from before a dose, or use Normal noise"
            )
        numbers = numbers.astype(np.int64) if self._table.get("integer") else numbers
        return numbers if numbers.ndim else numbers.item()


class ModelFile:
    """The simulator that a TOML file describes, as a function with no arguments.

    It holds the templates' text, so another process needs only the program and the files that are copied.

    Attributes:
        name, on_failure: The options of its `Model`.
        digest: Changes with what the file says, its templates, the files that it copies, and a program beside it.
    """

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self._path, self._contents = Path(path).absolute(), list[str]()
        try:
            table = tomllib.loads(_read_limited(self._path).decode("utf-8-sig"))
        except OSError as error:
            raise ArgumentError(f"The model file {path} cannot be read: {error.strerror}.") from None
        except ArgumentError:
            raise
        except (ValueError, RecursionError) as error:
            raise ArgumentError(f"{path} is not valid TOML in UTF-8: {error}.") from None
        try:
            _require_types("", table, _KEYS)
            self._read_statements(table)
            self._read_program(table)
            self._require_priors_used()
        except _KeyProblem as problem:
            raise ArgumentError(
                f"In {path}, {problem.args[0]} {problem.args[1].rstrip('.')}.".replace("?.", "?")
            ) from None
        self.name: str = table.get("name") or self._path.stem
        self.on_failure = table.get("on_failure", "raise")
        meaning = {key: table[key] for key in sorted(table.keys() - {"name", "keep_failed", "on_failure", "timeout"})}
        self.digest = hashlib.sha256(json.dumps([meaning, self._contents]).encode()).hexdigest()[:16]

    def __call__(self) -> None:
        values: dict[str, Any] = {}
        for name, source in self._covariates.items():
            values[name] = primitives.covariate(source if isinstance(source, list) else source(values), name)
        for name, prior in self._priors.items():
            values[name] = primitives.sample(prior(values), name)
        if self._draws_seed:
            values[_SEED] = primitives.seed()

        def filled(key: str) -> str:
            try:
                return self._templates[key].fill(values)
            except ValueError as error:
                raise ProgramError(f"could not fill in {key}", remedy=f"In {self._path}, {key} {error}") from None

        result = run(
            [self._program, *map(filled, self._arguments)],
            files=self._copied | {name: filled(key) for name, key in self._inputs.items()},
            read=self._files_read,
            stdin=filled("stdin") if "stdin" in self._templates else None,
            env={name: filled(key) for name, key in self._variables.items()},
            **self._options,
        )
        program = self._program.rpartition("/")[2]
        values |= {output.name: output.read(program, result, values) for output in self._outputs}
        for output in self._outputs:
            primitives.observe(output.distribution(values), name=output.name)

    def _read_statements(self, table: dict[str, Any]) -> None:
        """Read the covariates, the priors and the outputs."""
        names: list[str] = []
        for section in ("covariates", "priors", "outputs"):
            if section != "covariates" and not table.get(section):
                raise _KeyProblem(section, f"is missing. Add a table [{section}] with at least one entry.")
            for name in table.get(section, ()):
                if not name or name in names:
                    raise _KeyProblem(f"{section}.{name}", "needs a name that no other entry has.")
                names.append(name)
        self._covariates: dict[str, list[Any] | _DistributionTable] = {}
        for name, source in table.get("covariates", {}).items():
            key = f"covariates.{name}"
            if isinstance(source, list):
                with _blaming(key, "is not a valid list of designs: "):
                    Designs(source).value_type()
            else:
                source = _DistributionTable(key, source, list(self._covariates))
            self._covariates[name] = source
        self._priors: dict[str, _DistributionTable] = {}
        for name, prior in table["priors"].items():
            self._priors[name] = _DistributionTable(f"priors.{name}", prior, [*self._covariates, *self._priors])
        inputs = [*self._covariates, *self._priors]
        self._outputs = [_Output(name, output, names, inputs) for name, output in table["outputs"].items()]
        self._files_read = list(dict.fromkeys(output.file for output in self._outputs if output.file))

    def _read_program(self, table: dict[str, Any]) -> None:
        """Read the command, and all that the program is given."""
        #: Every template, by its key in the file. The attributes that follow hold such keys.
        self._templates: dict[str, Template] = {}
        with _blaming("command", "cannot be split into arguments: "):
            words = shlex.split(table["command"]) if isinstance(table.get("command"), str) else table.get("command")
        if not words or not isinstance(words[0], str) or "{{" in words[0]:
            raise _KeyProblem("command", 'must begin with the name of a program, as in ["./program", "input.txt"].')
        self._program: str = self._find_program(words[0])
        self._arguments = [self._add_template(f"command[{i}]", word) for i, word in enumerate(words) if i]
        self._variables = {name: self._add_template(f"env.{name}", v) for name, v in table.get("env", {}).items()}
        self._inputs: dict[str, str] = {}
        for name, source in table.get("templates", {}).items():
            key = f'templates."{name}"'
            if not isinstance(source, str):
                raise _KeyProblem(key, 'must be the path of a template, as in "input.txt" = "input.template".')
            with _blaming(key, "is not valid: "):
                self._inputs[name_in_folder(name)] = self._add_template(key, self._template_text(key, source))
        if "stdin" in table:
            self._add_template("stdin", self._template_text("stdin", table["stdin"]))
        self._copied: dict[str, Any] = {}
        for source in table.get("copy", ()):
            with _blaming("copy", f"has {source!r:.200}, which cannot be read: "):
                path = self._path.parent / source
                self._contents.append(_file_digest(path))
                self._copied[name_in_folder(path.name)] = path
        with _blaming("timeout", "is not valid: "):
            self._options: dict[str, Any] = {"timeout": checked_timeout(table.get("timeout"))}
        self._options |= {option: table[option] for option in ("check", "keep_failed") if option in table}
        if table.get("on_failure", "raise") not in ("raise", "discard"):
            raise _KeyProblem("on_failure", f'must be "raise" or "discard", not {table["on_failure"]!r:.60}.')
        has_seed = any(_SEED in template.names for template in self._templates.values())
        self._draws_seed = has_seed and _SEED not in self._priors | self._covariates

    def _find_program(self, name: str) -> str:
        """The program's path if it lies by the file. One on the PATH need not be there yet, as it may run elsewhere."""
        path = self._path.parent / name
        if "/" not in name:
            if path.is_file() and not shutil.which(name):
                raise _KeyProblem("command", f"names {name!r}, which is not on the PATH. Write './{name}'.")
            return name
        if not name.startswith("/"):
            with _blaming("command", f"names {name!r}, which cannot be read: "):
                self._contents.append(_file_digest(path))
        return str(path)

    def _template_text(self, key: str, source: str) -> str:
        with _blaming(key, "cannot be read: "):
            self._contents.append(_read_limited(self._path.parent / source).decode(errors="surrogateescape"))
        return self._contents[-1]

    def _add_template(self, key: str, text: Any) -> str:
        if type(text) not in (str, int, float):
            raise _KeyProblem(key, f"must be text or a number, and is {text!r:.60}.")
        with _blaming(key):
            self._templates[key] = Template(str(text), dict.fromkeys([*self._covariates, *self._priors, _SEED]))
        return key

    def _require_priors_used(self) -> None:
        """A prior that nothing uses would have itself as its posterior, with no sign of the mistake."""
        tables = [*self._priors.values(), *(output.noise for output in self._outputs if output.noise)]
        used = {name for table in tables for name in table.names_used}
        used.update(*(template.names for template in self._templates.values()))
        used.update(output.points for output in self._outputs if isinstance(output.points, str))
        for name in self._priors:
            if name not in used:
                raise _KeyProblem(
                    f"priors.{name}", f"is never used. Write {{{{{name}}}}} in a template or the command."
                )


def _check_interpolation(key: str, output: dict[str, Any], inputs: Collection[str]) -> None:
    """Check the table `interpolate` of an output."""
    _require_types(key, table := output["interpolate"], _INTERPOLATION_KEYS)
    if table.keys() != _INTERPOLATION_KEYS.keys():
        raise _KeyProblem(key, 'needs the column of the grid and the points, as in { column = 1, at = "time" }.')
    if "column" not in output or table["column"] == output["column"]:
        raise _KeyProblem(key, "needs two columns: that of the grid here, and that of the values in the output.")
    if isinstance(table["column"], int) and table["column"] < 1:
        raise _KeyProblem(f"{key}.column", f"must be above zero, and is {table['column']}.")
    if isinstance(points := table["at"], str):
        if points not in inputs:
            raise _KeyProblem(f"{key}.at", f"is {points!r:.60}, which is no covariate.{suggest(points, inputs)}")
    elif not points or any(type(point) not in (int, float) for point in points):
        raise _KeyProblem(f"{key}.at", f"must be a covariate's name or a list of numbers, and is {points!r:.60}.")


def _require_known(key: str, table: dict[str, Any], known: Collection[str]) -> None:
    for name in table:
        if name not in known:
            is_misplaced = key and name in _KEYS
            hint = " Keys of the whole file go above its first table." if is_misplaced else suggest(name, known)
            raise _KeyProblem(f"{key}.{name}".lstrip("."), f"is no key. Those here are {listed(known, 20)}.{hint}")


def _require_types(key: str, table: Any, types: dict[str, tuple[type, ...]]) -> None:
    if not isinstance(table, dict):
        raise _KeyProblem(key, f"must be a table, and is {table!r:.60}.")
    _require_known(key, table, types)
    for name, value in table.items():
        if type(value) not in types[name]:
            expected = "a number" if float in types[name] else " or ".join(map(_TYPE_NAMES.__getitem__, types[name]))
            raise _KeyProblem(f"{key}.{name}".lstrip("."), f"must be {expected}, and is {value!r:.60}.")


def _read_limited(path: Path) -> bytes:
    """The bytes of a model's file or of a template, which are held in memory and sent to every worker."""
    if (size := path.stat().st_size) > MOST_TEXT_BYTES:
        raise ArgumentError(
            f"{path} has {in_megabytes(size)}, and the limit for a model file or a template is "
            f"{in_megabytes(MOST_TEXT_BYTES)}. Keep large inputs in files of their own, and list those under copy."
        )
    return path.read_bytes()


def _file_digest(path: Path) -> str:
    """A digest of a file, or of all that is in a folder."""
    if path.is_dir():
        return " ".join(f"{child.name} {_file_digest(child)}" for child in sorted(path.iterdir()))
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
