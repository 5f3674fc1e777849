"""Small recordings written byte by byte from the formats' descriptions, and a way to read one whole."""

import struct

from instruments.recordings.formats import open_recording

GUID_TAIL = bytes.fromhex("f3acd3118cd100c04f8edb8a")


def loaded(path, rate_hz=None):
    """The recording, and each channel's values."""
    with open_recording(path, rate_hz) as recording:
        return recording, [channel.read(0, channel.samples) for channel in recording.channels]


def wav_bytes(data, channels, width, *, container="RIFF", tag=1, extensible=False, size=None, after=b""):
    order = ">" if container == "RIFX" else "<"
    form = struct.pack(
        f"{order}HHIIHH", 0xFFFE if extensible else tag, channels, 96_000, 0, channels * width, 8 * width
    )
    if extensible:
        form += struct.pack(f"{order}HHII", 22, 8 * width, 0, tag) + bytes(12)

    def chunk(name, body, stated=None):
        if container == "W64":
            return name + GUID_TAIL + struct.pack("<Q", 24 + len(body)) + body + bytes(-len(body) % 8)
        return (
            name
            + struct.pack(f"{order}I", len(body) if stated is None else stated)
            + body
            + bytes(len(body) % 2)
        )

    body = chunk(b"JUNK", b"odd") + chunk(b"fmt ", form)
    if container == "W64":
        return chunk(b"riff", b"wave" + GUID_TAIL + body + chunk(b"data", data))
    if container == "RF64":
        body, size = chunk(b"ds64", struct.pack("<QQQI", 0, len(data), 0, 0)) + body, 0xFFFFFFFF
    return chunk(container.encode(), b"WAVE" + body + chunk(b"data", data, size) + after, size)


def tdms_segment(columns, *, interleaved=False, order="<", chunks=1):
    """Channels a, b... of int16 at 1 kS/s, with the same chunk of data `chunks` times."""

    def text(value):
        return struct.pack(f"{order}I", len(value)) + value.encode()

    meta = struct.pack(f"{order}I", len(columns))
    for name, column in zip("abcd", columns, strict=False):
        meta += text(f"/'g'/'{name}'") + struct.pack(f"{order}IIIQI", 20, 2, 1, len(column), 1)
        meta += text("wf_increment") + struct.pack(f"{order}Id", 10, 1e-3)
    data = (columns.T if interleaved else columns).astype(f"{order}i2").tobytes() * chunks
    contents = 0b1110 | interleaved << 5 | (order == ">") << 6
    sizes = struct.pack(f"{order}IQQ", 4713, len(meta) + len(data), len(meta))
    return b"TDSm" + struct.pack("<I", contents) + sizes + meta + data


def daqmx_segment(codes, *, values=None, buffers=1):
    """One channel of raw DAQmx int16 at 1 kS/s. `values` and `buffers` are the counts that its index states."""

    def text(value):
        return struct.pack("<I", len(value)) + value.encode()

    meta = struct.pack("<I", 1) + text("/'g'/'a'")
    meta += struct.pack("<IIIQI", 0x1269, 2, 1, values or len(codes), 1)
    meta += struct.pack("<5I", 3, 0, 0, 0, 0) + struct.pack("<II", buffers, 2)
    meta += struct.pack("<I", 1) + text("wf_increment") + struct.pack("<Id", 10, 1e-3)
    data = codes.astype("<i2").tobytes()
    return b"TDSm" + struct.pack("<IIQQ", 0b10001110, 4713, len(meta) + len(data), len(meta)) + meta + data


def lvm_text(segments, *, x_columns="No", step="1.000000E-3"):
    """`segments` holds each one's X0, seconds past the minute, and rows of one channel."""
    text = (
        "LabVIEW Measurement\t\nWriter_Version\t2\nSeparator\tTab\nDecimal_Separator\t.\n"
        f"Multi_Headings\tYes\nX_Columns\t{x_columns}\n***End_of_Header***\t\n"
    )
    for x0, second, rows in segments:
        text += (
            f"\t\nChannels\t1\t\nSamples\t{len(rows)}\t\nDate\t2024/02/29\t\nTime\t10:00:{second:010.7f}\t\n"
            f"Y_Unit_Label\tmV\t\nX_Dimension\tTime\t\nX0\t{x0}\t\nDelta_X\t{step}\t\n***End_of_Header***\t\t\n"
            "X_Value\tCoil\tComment\n" + "".join(f"{row}\n" for row in rows)
        )
    return text
