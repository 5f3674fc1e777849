"""Oscilloscopes' binary files and SigMF, written byte by byte from the formats' field lists."""

import io
import json
import struct
import tarfile
from pathlib import Path

import numpy as np

DATA = Path(__file__).parents[1] / "data" / "recordings"
CODES = np.array([50, 25, 0, -25, -50, 10, 11, 12])


def patched(content, at, form, *values):
    changed = bytearray(content)
    struct.pack_into(form, changed, at, *values)
    return bytes(changed)


def lecroy(at=0, form="", *values):
    """The small LeCroy file, with a field of its WAVEDESC block changed."""
    content = (DATA / "lecroy_small.trc").read_bytes()
    return patched(content, content.index(b"WAVEDESC") + at, form, *values)


def keysight(at=0, form="", *values):
    """The small Keysight file, with a field of its first waveform header changed."""
    return patched((DATA / "keysight_small.bin").read_bytes(), 12 + at, form, *values)


def rigol_bin():
    """An MSO5000's: CODES / 50 volts on CH2 at 1 MS/s."""
    data = (CODES / 50).astype("<f4").tobytes()
    header = struct.pack("<5If3d2I", 140, 1, 1, len(CODES), 0, 1e-5, 0, 1e-6, 0, 2, 1)
    header += struct.pack("<16s16s24s16sdI", b"2026-01-02", b"10:00:00", b"MSO5000:A1", b"CH2", 0, 0)
    body = header + struct.pack("<IHHI", 12, 1, 4, len(data)) + data
    return b"RG01" + struct.pack("<II", 12 + len(body), 1) + body


def rigol_wfm():
    """A DS1000E's: CH2 at 50 mV a division behind a ×10 probe, 25 counts a division down from 125, and 1 MS/s."""
    content = b"\xa5\xa5" + bytes(274) + (125 - CODES).astype("u1").tobytes()
    for at, form, *values in [
        (28, "<IB", len(CODES), 2),
        (58, "<HihHf4Bih", 0, 50_000, 0, 0, 10, 0, 1, 0, 0, 50_000, 0),
        (84, "<qqfqq", 10**6, 0, 1e6, 10**6, 0),
    ]:
        content = patched(content, at, form, *values)
    return content


def siglent():
    """Revision 1.0: CH2 at 500 mV a division, 25 counts a division about 128, and 1 MS/s."""
    header = struct.pack("<4I", 0, 1, 0, 0)
    header += struct.pack("<dII", 500, 7, 0) * 4 + struct.pack("<dII", 0, 8, 0) * 4 + bytes(68)
    header += struct.pack("<dII", 1, 6, 14) + struct.pack("<dII", 0, 8, 14)
    header += struct.pack("<IdII", len(CODES), 1, 10, 15)
    return header.ljust(2048, b"\0") + (CODES + 128).astype("u1").tobytes()


def tektronix_isf(**changes):
    """CODES × 0.02 at 1 MS/s. A field that is None is left out."""
    fields = {"BYT_NR": 2, "BN_FMT": "RI", "BYT_OR": "MSB", "ENCDG": "BINARY", "NR_PT": len(CODES)}
    fields |= {"PT_FMT": "Y", "XUNIT": '"s"', "XINCR": "1.0E-6", "XZERO": 0, "PT_OFF": 0, "YUNIT": '"V"'}
    fields |= {"YMULT": "20.0E-3", "YOFF": 0, "YZERO": 0} | changes
    preamble = ";".join(f"{name} {value}" for name, value in fields.items() if value is not None)
    return f":WFMPRE:{preamble};:CURVE #216".encode() + CODES.astype(">i2").tobytes()


def tektronix_wfm(unit=b"V", storage=0):
    """WFM#003: CODES × 0.02 at 1 MS/s."""
    data = CODES.astype("<i2").tobytes()
    content = b"\x0f\x0f:WFM#003" + bytes(828) + data + bytes(8)
    for at, form, *values in [
        (15, "<Bi", 2, 838),
        (114, "<IIi", 1, 1, 2),
        (142, "<I", 1),
        (168, "<ddI20s", 0.02, 0, 0, unit),
        (240, "<ii", 0, storage),
        (488, "<ddI20s", 1e-6, 0, len(CODES), b"s"),
        (818, "<5I", 0, 0, len(data), len(data), len(data)),
    ]:
        content = patched(content, at, form, *values)
    return content


def sigmf_meta(datatype="rf32_le", captures=({"core:sample_start": 0},), **settings):
    settings = {"datatype": datatype, "sample_rate": 1e6, "version": "1.0.0"} | settings
    named = {f"core:{name}": value for name, value in settings.items()}
    return json.dumps({"global": named, "captures": captures, "annotations": []}).encode()


def sigmf_archive(meta, data):
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w", format=tarfile.USTAR_FORMAT) as tar:
        for name, content in (("a/a.sigmf-data", data), ("a/a.sigmf-meta", meta)):
            member = tarfile.TarInfo(name)
            member.size = len(content)
            tar.addfile(member, io.BytesIO(content))
    return archive.getvalue()[:3072]
