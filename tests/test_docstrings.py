"""Public docstrings have an example, and every example in the package runs."""

import doctest
import inspect
import warnings
from importlib import import_module

import pytest

import pyprob_like as pp
from pyprob_like import distributions
from tests.models import ROOT

PUBLIC = {name: getattr(package, name) for package in (pp, distributions, pp.handlers) for name in package.__all__}
CALLED = [name for name, thing in PUBLIC.items() if callable(thing) and not name.endswith(("Error", "Warning"))]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "pyprob_like").rglob("*.py"))
    if ">>> " in path.read_text()
]


@pytest.mark.parametrize("name", CALLED)
def test_a_public_docstring_has_an_example(name):
    assert ">>> " in (PUBLIC[name].__doc__ or "")


@pytest.mark.parametrize("name", [name for name in CALLED if inspect.isfunction(PUBLIC[name])])
def test_a_public_function_describes_its_arguments(name):
    described = PUBLIC[name].__doc__.partition("Args:")[2].partition(">>> ")[0]
    assert [argument for argument in inspect.signature(PUBLIC[name]).parameters if argument not in described] == []


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    """Each starts with no names but `pp`, `np` and the distributions, as the package's own docstring says."""
    monkeypatch.chdir(tmp_path)
    names = {"pp": pp, "np": import_module("numpy"), "__name__": "__main__"}
    names |= {name: getattr(distributions, name) for name in distributions.__all__}
    with warnings.catch_warnings(action="ignore", category=pp.InferenceWarning):
        failed, attempted = doctest.testmod(import_module(module), globs=names, optionflags=doctest.ELLIPSIS)
    assert attempted
    assert not failed
