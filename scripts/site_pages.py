"""MkDocs hooks that add the pages which docs/ does not hold, so that those it holds stay plain Markdown.

The home page is the README. The reference is made from the docstrings of the names that docs/api.md lists. A link to
any other file of the repository leads to a page that shows it.
"""

import inspect
import posixpath
import re
from importlib import import_module
from pathlib import Path
from typing import Any

import griffe
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from pygments.formatters import HtmlFormatter

ROOT = Path(__file__).resolve().parents[1]
#: The target of a Markdown link or of an image, if it is a relative path.
LINK = re.compile(r'(?:(?<=\]\()|(?<=src="))(?![a-z]+:)[\w./-]+')
#: For each page of the reference: its title, the module, and which of its public names the page has.
REFERENCE = {
    "functions": ("Functions", "pyprob_like", inspect.isfunction),
    "classes": ("Classes", "pyprob_like", inspect.isclass),
    "distributions": ("Distributions", "pyprob_like.distributions", inspect.isclass),
    "handlers": ("Effect handlers", "pyprob_like.handlers", callable),
    "lang": ("Languages", "pyprob_like.lang", callable),
}
PREAMBLE = """Examples begin with `import numpy as np`, `import pyprob_like as pp` and
`from pyprob_like.distributions import *`."""
#: The theme keeps a table's cells on one line, and ours hold sentences.
STYLE = """
.wy-nav-content { max-width: 62em }
.rst-content .section .docutils { display: table; width: auto }
.wy-table-responsive table td, .wy-table-responsive table th, .rst-content table code { white-space: normal }
.rst-content table.docutils td { vertical-align: top }
"""


class ExampleSections(griffe.Extension):
    """Makes a docstring's "Example:" the section "Examples:", whose lines are shown as code."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring is not None:
            obj.docstring.value = re.sub(r"^Example:$", "Examples:", obj.docstring.value, flags=re.MULTILINE)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    linked: set[str] = set()
    for file in files.documentation_pages():
        file.content_string = _with_site_links(file.content_string, "docs", linked)
    pages = {"index.md": _with_site_links((ROOT / "README.md").read_text(), "", linked)}
    pages |= {f"reference/{name}.md": _reference_page(*contents) for name, contents in REFERENCE.items()}
    pages |= {f"source/{path}.md": _source_page(path) for path in linked}
    pages["site.css"] = STYLE + HtmlFormatter().get_style_defs(".highlight")
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def _with_site_links(text: str, folder: str, linked: set[str]) -> str:
    """Point the links of a page from this `folder` into the site, and add the other files that it names to `linked`."""

    def in_site(match: re.Match[str]) -> str:
        path = posixpath.normpath(posixpath.join(folder, match[0]))
        if path == "README.md":
            return "index.md"
        if path.startswith("docs/") or not (ROOT / path).exists():
            return path.removeprefix("docs/") if (ROOT / path).exists() else match[0]
        linked.add(path)
        return f"source/{path}.md"

    return LINK.sub(in_site, text)


def _source_page(path: str) -> str:
    source = ROOT / path
    if source.is_dir():
        names = sorted(entry.name for entry in source.iterdir() if entry.name[0] not in "._")
        return f"# `{path}/`\n\nIn the repository, this folder holds:\n\n" + "".join(f"- `{name}`\n" for name in names)
    return f"# `{path}`\n\n````{source.suffix[1:] or 'text'}\n{source.read_text()}````\n"


def _reference_page(title: str, module_name: str, belongs: Any) -> str:
    module, blocks = import_module(module_name), [f"# {title}", PREAMBLE]
    for name in sorted(module.__all__):
        if belongs(thing := getattr(module, name)):
            members = _public_members(name) if inspect.isclass(thing) else []
            blocks.append(f"::: {thing.__module__}.{name}\n    options:\n      members: {members or False}")
    return "\n\n".join(blocks)


def _public_members(class_name: str) -> list[str]:
    """The names that docs/api.md gives as code, in the rows and paragraphs that begin with this class."""
    begins = re.compile(rf"^(?:\| )?`?{class_name}[`('].*", re.MULTILINE)
    lines = begins.findall((ROOT / "docs/api.md").read_text())
    return list(dict.fromkeys(name for line in lines for name in re.findall(r"`([a-z_]+)[`(]", line)))
