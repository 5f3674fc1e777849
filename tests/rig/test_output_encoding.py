"""Redirected output, which Windows would write in a code page."""

import io
import sys

import pytest

from rig.cli import main


@pytest.mark.parametrize(("asked", "expected"), [("", "試≤".encode()), ("cp1252", rb"\u8a66\u2264")])
def test_redirected_output_is_utf_8_unless_another_encoding_is_asked_for(monkeypatch, asked, expected):
    monkeypatch.setenv("PYTHONIOENCODING", asked)
    streams = [io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True) for _ in range(2)]
    monkeypatch.setattr(sys, "stdout", streams[0])
    monkeypatch.setattr(sys, "stderr", streams[1])
    assert main(["check", "試≤.toml"]) == 2
    assert expected in b"".join(stream.buffer.getvalue() for stream in streams)
