"""A call that worked with a release still works. public_api.json lists what was released."""

import json
from pathlib import Path

import pytest

from public_api import public_api

RELEASED = json.loads((Path(__file__).parent / "public_api.json").read_text())


def breaks(released, present):
    """Return how a present signature would break a call that the released one took."""
    found = [f"{each[0]} is gone or changed" for each in released if each not in present]
    by_position = [[a for a in s if a[1] == "POSITIONAL_OR_KEYWORD"] for s in (released, present)]
    if by_position[0] != by_position[1][: len(by_position[0])]:
        found.append("positions have moved")
    added = [each for each in present if each not in released and not each[1].startswith("VAR")]
    return found + [f"{name} is new and required" for name, _, default in added if default is None]


def test_every_released_name_and_signature_is_kept():
    present = public_api()
    assert sorted(RELEASED.keys() - present.keys()) == []
    changes = {name: breaks(old, present[name]) for name, old in RELEASED.items() if old}
    assert {name: found for name, found in changes.items() if found} == {}


A, B = ["a", "POSITIONAL_OR_KEYWORD", None], ["b", "POSITIONAL_OR_KEYWORD", "1"]


@pytest.mark.parametrize(
    ("present", "is_safe"),
    [
        ([A, B, ["c", "KEYWORD_ONLY", "None"]], True),
        ([A, B, ["c", "KEYWORD_ONLY", None]], False),
        ([A, ["c", "POSITIONAL_OR_KEYWORD", "0"], B], False),
        ([A, ["b", "POSITIONAL_OR_KEYWORD", "2"]], False),
        ([A], False),
    ],
)
def test_what_counts_as_a_break(present, is_safe):
    assert (not breaks([A, B], present)) == is_safe
