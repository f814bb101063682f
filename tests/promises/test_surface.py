"""A program written against a release keeps working. Never regenerate a release's record."""

import json
from dataclasses import dataclass
from pathlib import Path

import click
import pytest
from promises.surface import breaks, describe, describe_command, surface


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
def test_all_that_a_release_offered_is_still_there(release):
    promised = json.loads(Path(__file__).with_name(f"release-{release}.json").read_text())
    assert breaks(promised, surface()) == []


@pytest.mark.parametrize(
    ("function", "complaint"),
    [
        (lambda a, b=1, *, c=2: 0, None),
        (lambda a=0, b=1, c=2, d=3, *, e=4, **more: 0, None),
        (lambda a, b=1: 0, "lost the argument c"),
        (lambda a, d=0, b=1, *, c=2: 0, "b has moved"),
        (lambda a, *, b=1, c=2: 0, "b is now keyword_only"),
        (lambda a, /, b=1, *, c=2: 0, "a is now positional_only"),
        (lambda a, b=5, *, c=2: 0, "b defaults to 5"),
        (lambda a, b=1, *, c: 0, "c defaults to required"),
        (lambda a, b=1, *, c=2, d: 0, "d is new and required"),
    ],
)
def test_only_compatible_arguments_pass(function, complaint):
    found = breaks(describe("f", lambda a, b=1, *, c=2: 0), describe("f", function))
    assert [complaint in line for line in found] == ([True] if complaint else [])


def test_an_attribute_may_become_a_property_but_not_go_or_become_a_method():
    @dataclass
    class Old:
        kept: int
        called: int

        def __post_init__(self):
            self.lost, self._hidden = 1, 2

    class New:
        def __init__(self, kept, called): ...

        @property
        def kept(self): ...

        def called(self): ...

    found = breaks(describe("C", Old), describe("C", New))
    assert found == ["C.called: has become a method", "C.lost: is gone"]


@pytest.mark.parametrize(
    ("flags", "choices", "settings", "complaint"),
    [
        (["-s", "--solver"], "abc", {"default": "a", "multiple": False}, None),
        (["--method"], "ab", {"default": "a"}, "--solver: is gone"),
        (["--solver"], "a", {"default": "a"}, "lost the choices ['b']"),
        (["--solver"], "ab", {"default": "b"}, "defaults to 'b'"),
        (["--solver", "--new"], "ab", {"required": True}, "--new: is new and required"),
    ],
)
def test_only_compatible_flags_pass(flags, choices, settings, complaint):
    def command(flags, choices, **settings):
        option = click.Option(flags, type=click.Choice(list(choices)), **settings)
        return describe_command("sparsecov fit", click.Command("fit", params=[option]))

    found = breaks(command(["--solver"], "ab", default="a"), command(flags, choices, **settings))
    assert complaint in "\n".join(found) if complaint else found == []
