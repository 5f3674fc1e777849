"""Open a recording of any kind, which is told from its content and not from its name."""

import math
import stat
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path

from instruments.recordings import delimited, lvm, scopes, sigmf_pair, text, wav
from instruments.recordings.errors import RecordingError, Unreadable
from instruments.recordings.model import Channel, Recording

_UNKNOWN = (
    "This is not a TDMS, WAV, LVM or CSV file, nor SigMF or an oscilloscope's binary file of a known kind. "
    "Export the capture as one of those."
)
_OTHER_KINDS = {
    b"TDSh": "This is the index of a TDMS file. Give the .tdms file beside it.",
    b"PK\x03\x04": "This is a workbook or a ZIP archive. Save the sheet as CSV, or unpack the archive.",
    b"\xd0\xcf\x11\xe0": "This is an Excel workbook. Save the sheet as CSV.",
    b"\x1f\x8b": "This is a gzip archive. Unpack it first.",
}


@contextmanager
def open_recording(path: Path, rate_hz: float | None = None) -> Iterator[Recording]:
    """`rate_hz` stands in for a missing sample rate, and overrules a stated one."""
    with ExitStack() as stack:
        try:
            if not stat.S_ISREG(path.stat().st_mode):
                raise Unreadable("This is not a file. Give the recording itself.")
            warnings: list[str] = []
            kind, channels = _read(path, stack, warnings)
            if not any(channel.samples for channel in channels):
                raise Unreadable(" ".join(["It holds no samples.", *warnings, "Save it again."]))
            if rate_hz is not None:
                channels = _at_rate(channels, rate_hz, warnings)
            recording = Recording(path, kind, tuple(channels), tuple(dict.fromkeys(warnings)))
            if not any(channel.timing.rate_hz for channel in channels):
                raise Unreadable(
                    "It does not say how fast it was sampled. Give the rate with --rate HZ. "
                    + " ".join([f"Its channels are {recording.listing()}.", *recording.warnings])
                )
        except Unreadable as error:
            raise RecordingError(f"{path}: {error}") from error
        except OSError as error:
            raise RecordingError(f"{path}: Can't read it: {error.strerror or error}.") from error
        try:
            yield recording
        except Unreadable as error:
            raise RecordingError(f"{path}: {error}") from error


def _read(path: Path, stack: ExitStack, warnings: list[str]) -> tuple[str, list[Channel]]:
    file = stack.enter_context(path.open("rb"))
    start = file.read(4096)
    file.seek(0)
    if not start:
        raise Unreadable("The file is empty. Save or copy it again.")
    if sigmf_pair.is_sigmf(start, path):
        return "SigMF", sigmf_pair.read_sigmf(start, path, warnings)
    for magic, advice in _OTHER_KINDS.items():
        if start.startswith(magic):
            raise Unreadable(advice)
    if start.startswith(wav.MAGIC):
        return "WAV", wav.read_wav(file, warnings)
    if start.startswith(b"TDSm"):
        from instruments.recordings.tdms import read_tdms

        return "TDMS", read_tdms(file, warnings)
    signed = scopes.has_signature(start)
    if signed or (lines := text.decoded(file)) is None:
        if (signed or scopes.may_be_unsigned(start, path)) and (
            found := scopes.read_scope(path, stack, warnings)
        ):
            return found
        raise Unreadable(_UNKNOWN)
    stack.enter_context(lines)
    is_lvm = lines.read(200).lstrip().lstrip('"').startswith("LabVIEW Measurement")
    lines.seek(0)
    if is_lvm:
        return "LVM", lvm.read_lvm(text.batches(lines), stack, warnings)
    return "CSV", delimited.read_delimited(text.batches(lines), stack, warnings)


def _at_rate(channels: list[Channel], rate_hz: float, warnings: list[str]) -> list[Channel]:
    if not 1e-9 <= rate_hz <= 1e15:
        raise Unreadable(f"--rate must be a positive number of samples a second, not {rate_hz:g}.")
    for stated_hz in (channel.timing.rate_hz for channel in channels):
        if stated_hz and not math.isclose(stated_hz, rate_hz, rel_tol=1e-6):
            warnings.append(f"The file says {stated_hz:.9g} S/s; --rate {rate_hz:.9g} is used instead.")
    return [replace(channel, timing=channel.timing.at_rate(rate_hz)) for channel in channels]
