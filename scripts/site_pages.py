"""The MkDocs hook that makes the site's pages from the code and from the top-level files."""

import importlib
import re
from pathlib import Path
from typing import Any

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
TOP_LEVEL = {
    "README.md": "index.md",
    "CHANGELOG.md": "changelog.md",
    "CONTRIBUTING.md": "contributing.md",
}
COMMANDS = """\
::: mkdocs-click
    :module: sparsecov.cli.main
    :command: _sparsecov
    :prog_name: sparsecov
"""
IMPORTS = "Examples assume `import sparsecov, numpy as np, pandas as pd, xarray as xr`."


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {page: _from_top_level(name) for name, page in TOP_LEVEL.items()}
    pages["reference/commands.md"] = COMMANDS
    for module in re.findall(r"^## (\S+)", (ROOT / "docs/api.md").read_text(), re.MULTILINE):
        pages[f"reference/{module}.md"] = _signatures(module)
    for path, text in pages.items():
        files.append(File.generated(config, path, content=text))
    return files


def on_page_markdown(markdown: str, page: Page, **_: Any) -> str:
    """Mend links to the top-level files, and lead from each listed name to its signature too."""
    for name, target in TOP_LEVEL.items():
        markdown = markdown.replace(f"](../{name}", f"]({target}")
    if page.file.src_uri != "api.md":
        return markdown
    lines, module = [], ""
    for line in markdown.splitlines():
        if line.startswith("## "):
            module = line[3:]
        elif row := re.match(r"\| \[`(\w+)`\]\((\S+)\) \| (.*) \|", line):
            name, manual, text = row.groups()
            line = f"| [`{name}`][{_home(module, name)}] | {text} ([manual]({manual})) |"
        lines.append(line)
    return "\n".join(lines)


def _from_top_level(name: str) -> str:
    text = (ROOT / name).read_text().replace("](docs/", "](")
    for other, page in TOP_LEVEL.items():
        text = text.replace(f"]({other}", f"]({page}")
    return text


def _signatures(module: str) -> str:
    # An object that `sparsecov` also exports is shown once, on that page.
    shown = set() if module == "sparsecov" else set(_homes("sparsecov"))
    sections = [f"::: {home}" for home in _homes(module) if home not in shown]
    return "\n\n".join([f"# {module}", IMPORTS, *sections])


def _homes(module: str) -> list[str]:
    names = sorted(importlib.import_module(module).__all__, key=str.swapcase)
    return [_home(module, name) for name in names]


def _home(module: str, name: str) -> str:
    """Where a name is defined. mkdocstrings reads the source, and cannot follow lazy imports."""
    return f"{getattr(importlib.import_module(module), name).__module__}.{name}"
