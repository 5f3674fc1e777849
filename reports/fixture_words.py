"""The words of looprig's own fixtures, as phrases. The drawings cannot give them, since they know no reports."""

import re

from reports.phrases import say

_NAMES = (
    say("Address section, crossings a to e"),
    say("Four blocks of 350 mm"),
    say("Crossed pair, 7 crossings"),
    say("Point code 1010011 with data link"),
    say("Speed section, 300 mm between crossings"),
    say("Reference crossed pair"),
    say("none: emulated"),  # that standard's certificate
    say("Three-wire section, 1.5 m"),
)
_PARTS = (
    *(say("line"), say("code line"), say("data line"), say("near end"), say("far end")),
    *(say("crossed"), say("uncrossed"), say("first loop"), say("second loop")),
    *(say("wire 1"), say("wire 1'"), say("wire 2")),
)


def fixture_name(name: str) -> str:
    """Any name but a built-in fixture's is the user's own, and stays as it is."""
    return next((each for each in _NAMES if each == name), name)


def part_name(label: str) -> str:
    """A wire or a mark in a fixture's outline."""
    if block := re.fullmatch(r"block (\d+)", label):
        return say("block {block}", block=block[1])
    return next((each for each in _PARTS if each == label), label)
