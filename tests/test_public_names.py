"""The manual's list of promised names is the package's."""

import importlib
import re
from pathlib import Path

import sparsecov

PAGE = Path(__file__).parents[1] / "docs" / "api.md"


def test_the_page_lists_every_public_name_and_no_other():
    sections = re.findall(r"^## (\S+)\n(.*?)(?=^## |\Z)", PAGE.read_text(), re.DOTALL | re.M)
    listed = {name: set(re.findall(r"^\| \[`(\w+)`\]", text, re.M)) for name, text in sections}
    modules = ["sparsecov", *(f"sparsecov.{name}" for name in sparsecov._SUBPACKAGES)]
    assert listed == {name: set(importlib.import_module(name).__all__) for name in modules}
