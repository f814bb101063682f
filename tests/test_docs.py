"""The manual's Python examples run, its commands parse, and its links lead somewhere."""

import re
import shlex
from pathlib import Path

import pytest
from support import run_python

from sparsecov import __version__
from sparsecov.cli.main import _sparsecov

ROOT = Path(__file__).parents[1]
PAGES = [*sorted(ROOT.glob("*.md")), *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


# The tutorial's example needs the files that its commands write; test_tutorial.py runs both.
WITH_EXAMPLES = [page for page in PAGES if blocks(page, "python") and page.name != "tutorial.md"]


@pytest.mark.parametrize("page", WITH_EXAMPLES, ids=lambda page: page.name)
def test_python_examples_run(page, tmp_path):
    (tmp_path / "example.py").write_text("\n".join(blocks(page, "python")))
    done = run_python("example.py", cwd=tmp_path, env={"MPLBACKEND": "agg"})
    assert done.returncode == 0, done.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_use_flags_that_exist(page):
    context = _sparsecov.context_class(_sparsecov)
    script = "\n".join(blocks(page, "sh")).replace("\\\n", " ")
    for name, rest in re.findall(r"(?:^|\s)sparsecov ([a-z]+)(.*)", script):
        command = _sparsecov.get_command(context, name)
        assert command is not None, name
        known = {flag for p in command.params for flag in [*p.opts, *p.secondary_opts]}
        words = shlex.split(rest, comments=True)
        used = {word.split("=")[0] for word in words if re.match(r"--?[a-z]", word)}
        assert used - {"--help"} <= known


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_changelog_and_the_citation_are_of_this_version():
    latest = re.search(r"^## (?!Unreleased)(.*)", (ROOT / "CHANGELOG.md").read_text(), re.M)
    assert latest[1] == __version__
    assert f"\nversion: {__version__}\n" in (ROOT / "CITATION.cff").read_text()
