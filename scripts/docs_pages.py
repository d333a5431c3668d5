"""A MkDocs hook that makes the pages which come from the code: the API, the commands, the study keys and the notebooks.

Set NOTEBOOKS=unrun to leave the notebooks without their results, which takes some minutes less.
"""

import ast
import inspect
import os
import re
import tempfile
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import nbformat
import typer
from mkdocs.structure.files import File, Files
from nbclient import NotebookClient
from nbconvert import HTMLExporter

import backtest
from backtest.cli.main import app
from backtest.pools import get_method, method_names
from backtest.study.section import Section

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(ROOT.glob("notebooks/*.ipynb"))


def on_files(files: Files, config: Any) -> Files:
    pages = {"api.md": api(), "commands.md": commands(), "keys.md": keys(), "notebooks.md": notebooks()}
    for name, lines in pages.items():
        files.append(File.generated(config, name, content="\n".join(lines)))
    for path in NOTEBOOKS:
        files.append(File.generated(config, f"notebooks/{path.stem}.html", content=with_results(path)))
    return files


def on_page_markdown(markdown: str, **others: Any) -> str:
    """A link to a notebook's source leads to its page."""
    return re.sub(r"\]\(\.\./notebooks/([\w-]+)\.ipynb\)", r"](notebooks/\1.html)", markdown)


def api() -> Iterator[str]:
    yield "# The Python API"
    seen: dict[int, str] = {}
    for module in (backtest, backtest.plot, backtest.distributions):
        yield f"\n## `{module.__name__}`"
        public = {name: getattr(module, name) for name in module.__all__}
        for name in sorted(public, key=lambda name: getattr(public[name], "__name__", name) != name):
            if inspect.isclass(found := public[name]) or inspect.isfunction(found):
                full = f"{module.__name__}.{name}"
                if (first := seen.setdefault(id(found), full)) != full:
                    yield f"\n`{full}` is another name for `{first}`."
                    continue
                yield f"\n::: {found.__module__}.{found.__name__}\n    options:\n      heading_level: 3"
                yield f"      heading: {full}\n      toc_label: {name}\n      show_root_full_path: false"


def commands() -> Iterator[str]:
    yield "# The commands"
    for name, command in typer.main.get_command(app).commands.items():
        usage = command.get_help(command.make_context(f"backtest {name}", [], resilient_parsing=True))
        yield f"\n## `backtest {name}`\n\n```text\n{usage}\n```"


def descriptions(section: type) -> dict[str, str]:
    """The string that follows each field of a table of the study file."""
    found = {}
    for each in reversed([each for each in section.__mro__ if issubclass(each, Section)]):
        for field, text in pairwise(ast.parse(inspect.getsource(each)).body[0].body):
            if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr):
                found[field.target.id] = " ".join(ast.literal_eval(text.value).split())
    return found


def tables(section: type = backtest.Study, title: str = "") -> Iterator[tuple[str, type]]:
    """Each table of the study file, with its model."""
    yield title, section
    for name, field in section.model_fields.items():
        for each in (field.annotation, *getattr(field.annotation, "__args__", ())):
            if inspect.isclass(each) and not hasattr(each, "__origin__") and issubclass(each, Section):
                named = ".NAME" if getattr(field.annotation, "__origin__", None) is dict else ""
                yield from tables(each, f"{title}.{name}{named}".lstrip("."))


def keys() -> Iterator[str]:
    yield "# The study keys\n\n[The study file](study-file.md) and [the inputs](inputs.md) say more."
    for title, section in tables():
        yield f"\n## {f'`[{title}]`' if title else 'The top level'}\n\n| key | default | meaning |\n|---|---|---|"
        for name, field in section.model_fields.items():
            plain = isinstance(field.default, bool | int | float | str)
            default = f"`{str(field.default).lower()}`" if plain else ""
            yield f"| `{field.alias or name}` | {default} | {descriptions(section)[name].replace('|', '&#124;')} |"
    yield "\n## The methods' settings\n\n| method | grids | other settings |\n|---|---|---|"
    for method in map(get_method, method_names()):
        grids, options = (", ".join(f"`{name}`" for name in names) for names in (method.grids, method.options))
        yield f"| `{method.name}` | {grids} | {options} |"


def notebooks() -> Iterator[str]:
    yield "# Notebooks\n"
    for path in NOTEBOOKS:
        title = nbformat.read(path, as_version=4).cells[0].source.partition("\n")[0].lstrip("# ")
        yield f"- [{title}](notebooks/{path.stem}.html)"


def with_results(path: Path) -> str:
    notebook = nbformat.read(path, as_version=4)
    if os.environ.get("NOTEBOOKS") != "unrun":
        with tempfile.TemporaryDirectory() as folder:
            NotebookClient(notebook, timeout=600, resources={"metadata": {"path": folder}}).execute()
    return HTMLExporter().from_notebook_node(notebook, {"metadata": {"name": path.stem}})[0]
