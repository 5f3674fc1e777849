"""The generator drivers against scripted bytes, with no emulator to share a mistake with."""

import math
import socket
import struct

import numpy as np
import pytest

from instruments.drivers.generators.detect import open_generator
from instruments.drivers.generators.rigol import Rigol
from instruments.drivers.visa.link import LinkSilent, VisaLink
from instruments.drivers.visa.scpi import ScpiSession
from instruments.errors import RigError
from instruments.roles import Arbitrary, Identity, Sine
from tests.instruments.visa_bench import socket_address, transcript

STAIRS = Arbitrary(np.array([0.0, 1, 2, 3, 4, 3, 2, 1]), 1e6)


def order(command, data=b"", reply='+0,"No error"'):
    return command.encode() + data + b"\n:SYST:ERR?\n", reply + "\n"


def query(text, reply):
    return text + "\n", reply + "\n"


KEYSIGHT_OFF = [order(":OUTP1 0;:OUTP2 0;:SOUR1:COMB:FEED NONE"), query(":OUTP1?;:OUTP2?", "0;0")]
KEYSIGHT_OPEN = [
    query("*IDN?", "Agilent Technologies,33522B,MY52800001,3.05-1.19-2.00-52-00"),
    order("*CLS"),
    order("*RST"),
    *KEYSIGHT_OFF,
]
RIGOL_OFF = [order(":OUTP1 OFF"), order(":OUTP2 OFF"), query(":OUTP1?", "OFF"), query(":OUTP2?", "OFF")]
RIGOL_OPEN = [
    query("*IDN?", "Rigol Technologies,DG1032Z,DG1ZA1,03.01.12"),
    order("*CLS"),
    order("*RST"),
    *RIGOL_OFF,
]


def keysight_plain(n):
    return f":OUTP{n}:LOAD INF;:SOUR{n}:FUNC SIN;:SOUR{n}:VOLT:UNIT VPP;:SOUR{n}:VOLT:OFFS 0"


def keysight_read_back(n, load, vpp, offset, queries, replies):
    s = f":SOUR{n}"
    modes = ["AM", "FM", "PM", "FSK", "BPSK", "SUM", "SWE", "BURS", "VOLT:LIM"]
    return query(
        f":OUTP{n}:LOAD?;{s}:VOLT:UNIT?;{s}:VOLT?;{s}:VOLT:OFFS?;:OUTP{n}:POL?;:OUTP{n}:MODE?;"
        + "".join(f"{s}:{mode}:STAT?;" for mode in modes)
        + f"{s}:FREQ:MODE?;{queries}",
        f"{load};VPP;{vpp:+.1E};{offset:+.1E};NORM;NORM;{'0;' * len(modes)}CW;{replies}",
    )


def keysight_sine(n, hertz, vpp, degrees, load, read_back):
    s = f":SOUR{n}"
    return [
        order(f"{keysight_plain(n)};{s}:FREQ {hertz};{s}:VOLT {vpp};{s}:PHAS {degrees}"),
        keysight_read_back(n, load, float(vpp), 0, f"{s}:FUNC?;{s}:FREQ?;{s}:PHAS?", read_back),
    ]


def test_keysight_sums_an_arbitrary_waveform_and_a_sine():
    with transcript(
        *KEYSIGHT_OPEN,
        *KEYSIGHT_OFF,
        order(keysight_plain(1) + ";:SOUR1:PHAS 0;:SOUR1:DATA:VOL:CLE;:FORM:BORD SWAP"),
        order(
            ":SOUR1:DATA:ARB:DAC LOOPRIG,#216",
            struct.pack("<8h", -32767, -16384, 0, 16384, 32767, 16384, 0, -16384),
        ),
        order(
            ":SOUR1:FUNC:ARB LOOPRIG;:SOUR1:FUNC ARB;:SOUR1:FUNC:ARB:FILT NORM;:SOUR1:FUNC:ARB:SRAT 1000000;"
            ":SOUR1:VOLT 4;:SOUR1:VOLT:OFFS 2"
        ),
        keysight_read_back(
            1,
            "+9.9E+37",
            4,
            2,
            ":SOUR1:FUNC?;:SOUR1:DATA:ATTR:POIN?;:SOUR1:FUNC:ARB:SRAT?;:SOUR1:FUNC:ARB?;:SOUR1:FUNC:ARB:FILT?;:SOUR1:PHAS?",
            'ARB;+8;+1.0E+06;"LOOPRIG";NORM;+0.0E+00',
        ),
        *keysight_sine(2, "90000", "3", "270.000", "+9.9E+37", "SIN;+9.0E+04;+2.7E+02"),
        order(":SOUR1:COMB:FEED CH2;:SOUR1:PHAS:SYNC;:OUTP1 1"),
        query(":SOUR1:COMB:FEED?;:SOUR2:COMB:FEED?;:OUTP1?;:OUTP2?", "CH2;NONE;1;0"),
        *KEYSIGHT_OFF,
    ) as address:
        generator = open_generator(address)
        generator.play(STAIRS, Sine(90e3, 1.5, -math.pi / 2), summed=True)
        generator.close()
    assert generator.identity == Identity(
        "Agilent Technologies", "33522B", "MY52800001", "3.05-1.19-2.00-52-00", False
    )


def test_a_setting_that_reads_back_wrong_is_never_switched_on():
    with transcript(
        *KEYSIGHT_OPEN,
        *KEYSIGHT_OFF,
        *keysight_sine(1, "90000", "2", "0.000", "+5.0E+01", "SIN;+9.0001E+04;+0.0E+00"),
        *KEYSIGHT_OFF * 2,
    ) as address:
        generator = open_generator(address)
        with pytest.raises(
            RigError, match=r"LOAD\? with '\+5.0E\+01'.*FREQ\? with '\+9.0001E\+04' instead of 90000"
        ):
            generator.play(Sine(90e3, 1))
        generator.close()


def test_every_queued_error_is_reported():
    with (
        transcript(
            *KEYSIGHT_OPEN[:2],
            order("*RST", reply='-221,"Settings conflict"'),
            query(":SYST:ERR?", '-222,"Data out of range"'),
            query(":SYST:ERR?", '+0,"No error"'),
        ) as address,
        pytest.raises(RigError, match=r"generator at .* answered '\*RST' with -221.*-222"),
    ):
        open_generator(address)


def test_an_output_that_stays_on_is_reported():
    stuck = [KEYSIGHT_OFF[0], query(":OUTP1?;:OUTP2?", "1;0")]
    with transcript(*KEYSIGHT_OPEN, *stuck * 2) as address:
        generator = open_generator(address)
        with pytest.raises(RigError, match="switch them off by hand"):
            generator.close()


def test_rigol_plays_an_arbitrary_waveform_on_its_second_channel():
    codes = struct.pack("<8H", 0, 4096, 8192, 12287, 16383, 12287, 8192, 4096)
    with transcript(
        *RIGOL_OPEN,
        *RIGOL_OFF,
        order(":OUTP2:IMP INF"),
        order(":SOUR2:VOLT:UNIT VPP"),
        order(":SOUR2:APPL:ARB 1000000,4,2"),
        order(":SOUR2:PHAS 0"),
        order(":SOUR2:DATA:DAC16 VOLATILE,END,#216", codes, reply='0,"No error"'),
        query(":OUTP2:IMP?", "9.900000E+37"),
        query(":SOUR2:VOLT:UNIT?", "VPP"),
        query(":SOUR2:VOLT?", "4.000000E+00"),
        query(":SOUR2:VOLT:OFFS?", "2.000000E+00"),
        query(":OUTP2:POL?", "NORMAL"),
        query(":OUTP2:MODE?", "NORMAL"),
        *(query(f":SOUR2:{mode}:STAT?", "OFF") for mode in ("MOD", "SWE", "BURS", "SUM", "HARM")),
        query(":SOUR2:FUNC?", "USER"),
        query(":SOUR2:FUNC:ARB:MODE?", "SRATE"),
        query(":SOUR2:PHAS?", "0.000000E+00"),
        query(":SOUR2:DATA:POIN? VOLATILE", "8"),
        query(":SOUR2:FUNC:ARB:SRAT?", "1.000000E+06"),
        order(":OUTP2 ON"),
        order(":SOUR1:PHAS:SYNC"),
        query(":OUTP1?", "OFF"),
        query(":OUTP2?", "ON"),
        *RIGOL_OFF,
    ) as address:
        generator = open_generator(address)
        generator.play(None, STAIRS)
        generator.close()


@pytest.mark.parametrize(
    ("first", "second", "words"),
    [
        (Sine(31e6, 1), None, "frequency"),
        (Sine(math.nan, 1), None, "frequency"),
        (Sine(1e3, 10.1), None, "amplitude"),
        (Sine(1e3, 0), None, "amplitude"),
        (Sine(1e3, 1, math.inf), None, "phase"),
        (Sine(1e3, 6), Sine(2e3, 5), "at most 10 V peak, not 11 V"),
        (Arbitrary(np.arange(7.0), 1e6), None, "length"),
        (Arbitrary(np.arange(8.0), 3e8), None, "sample rate"),
        (Arbitrary(np.arange(8.0) + 4, 1e6), None, "at most 10 V"),
        (Arbitrary(np.full(8, math.nan), 1e6), None, "finite"),
    ],
)
def test_what_cannot_be_played_is_refused_unsent(first, second, words):
    with transcript(*KEYSIGHT_OPEN, *KEYSIGHT_OFF) as address:
        generator = open_generator(address)
        with pytest.raises(RigError, match=words):
            generator.play(first, second, summed=True)
        generator.close()


def test_rigol_refuses_to_sum():
    with transcript(*RIGOL_OPEN, *RIGOL_OFF) as address:
        generator = open_generator(address)
        assert not generator.capabilities.sums_channels
        with pytest.raises(RigError, match="cannot sum"):
            generator.play(Sine(1e3, 1), Sine(2e3, 1), summed=True)
        generator.close()


@pytest.mark.parametrize(
    ("reply", "words"),
    [("Acme,X1,1,1", "Acme X1, for which there is no driver"), ("error:1", "is a generator's")],
)
def test_another_instrument_is_left_untouched(reply, words):
    with transcript(query("*IDN?", reply)) as address, pytest.raises(RigError, match=words):
        open_generator(address)


def test_a_telnet_greeting_is_named():
    greeting = query("*IDN?", "Welcome to Keysight's 33522B Waveform Generator\r")
    with transcript(greeting) as address, pytest.raises(RigError, match=r"telnet port.*5025"):
        open_generator(address)


@pytest.mark.parametrize(
    ("address", "points"), [("USB0::0x1AB1::0x0642::DG1::INSTR", 0), (socket_address(5555), 2_000_000)]
)
def test_a_rigol_takes_uploads_only_over_lan(address, points):
    unopened = ScpiSession(VisaLink(address, 1.0, "@py"))
    rigol = Rigol(unopened, Identity("Rigol", "DG1022Z", "DG1", "1", False))
    assert rigol.capabilities.arbitrary_points_max == points


def test_a_different_generator_after_reconnecting_is_refused():
    swapped = query("*CLS\n*IDN?", "Agilent Technologies,33522B,OTHER,3.05")
    with transcript(*KEYSIGHT_OPEN, (KEYSIGHT_OFF[0][0], ""), swapped) as address:
        generator = open_generator(address, timeout_s=0.4)
        with pytest.raises(RigError, match=r"OTHER.*on reconnecting"):
            generator.close()


def test_a_refused_port_a_bad_address_and_a_missing_library_say_what_to_do():
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        address = socket_address(unlistening.getsockname()[1])
        with pytest.raises(RigError, match="Check its power"):
            open_generator(address, timeout_s=0.3)
        with pytest.raises(RigError, match="VISA library '@absent'"):
            open_generator(address, visa_library="@absent")
    with pytest.raises(RigError, match="cannot be opened"):
        open_generator("nonsense")


def test_an_upload_to_an_instrument_that_stops_reading_has_a_deadline(monkeypatch):
    monkeypatch.setattr("instruments.drivers.visa.link._SLOWEST_BYTES_S", 1e12)
    with socket.create_server(("127.0.0.1", 0)) as deaf:
        link = VisaLink(socket_address(deaf.getsockname()[1]), 0.2, "@py")
        link.connect()
        with pytest.raises(LinkSilent):
            link.write(bytes(32 << 20))
        assert not link.connected
