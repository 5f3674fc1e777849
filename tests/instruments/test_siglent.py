"""The Siglent driver against a script of the wire, and through its emulator."""

import contextlib
import struct

import numpy as np
import pytest

from instruments.drivers.generators import siglent
from instruments.drivers.generators.detect import open_generator
from instruments.emulators.generators.siglent import SiglentEmulator
from instruments.errors import RigError
from instruments.roles import Arbitrary, Sine
from tests.instruments.test_generator_transcripts import STAIRS, query
from tests.instruments.test_generators import CARRIER, NOISE, opened, silent
from tests.instruments.visa_bench import Terminal, VirtualClock, running, transcript


def sent(*commands):
    return [((each if isinstance(each, bytes) else each.encode()) + b"\n*OPC?\n", "1\n") for each in commands]


def outputs(first, second):
    return [query(f"C{n}:OUTP?", f"C{n}:OUTP {on},LOAD,HZ,PLRT,NOR") for n, on in ((1, first), (2, second))]


def read_back(c, wave):
    return [
        query(f"{c}:OUTP?", f"{c}:OUTP OFF,LOAD,HZ,PLRT,NOR"),
        query(f"{c}:BSWV?", f"{c}:BSWV {wave}"),
        *(query(f"{c}:{mode}?", f"{c}:{mode} STATE,OFF") for mode in ("MDWV", "SWWV", "BTWV")),
        query(f"{c}:CMBN?", f"{c}:CMBN OFF"),
    ]


def test_an_arbitrary_waveform_and_a_sine_on_the_wire():
    off = [*sent("C1:OUTP OFF", "C2:OUTP OFF"), *outputs("OFF", "OFF")]
    codes = struct.pack("<8h", -32767, -16384, 0, 16384, 32767, 16384, 0, -16384)
    with (
        transcript(
            query("*IDN?", "Siglent Technologies,SDG2042X,SDG2XCAD1R0001,2.01.01.23R7"),
            *sent("*RST", "MODE PHASELOCKED"),
            *off,
            *off,
            *sent(b"C1:WVDT WVNM,looprig1,WAVEDATA," + codes, "C1:ARWV NAME,looprig1"),
            *sent("C1:SRATE MODE,TARB", "C1:SRATE VALUE,1000000", "C1:OUTP LOAD,HZ"),
            *sent("C1:BSWV OFST,0", "C1:BSWV AMP,4", "C1:BSWV OFST,2", "C1:BSWV PHSE,0.00"),
            *read_back(
                "C1",
                "WVTP,ARB,FRQ,125000HZ,PERI,8e-06S,AMP,4V,MAX_OUTPUT_AMP,20V,OFST,2V,HLEV,4V,LLEV,0V,PHSE,0",
            ),
            query("C1:ARWV?", "C1:ARWV NAME,looprig1.bin"),
            query("C1:SRATE?", "C1:SRATE MODE,TARB,VALUE,1000000Sa/s"),
            *sent("C2:SRATE MODE,DDS", "C2:BSWV WVTP,SINE", "C2:BSWV FRQ,30000", "C2:OUTP LOAD,HZ"),
            *sent("C2:BSWV OFST,0", "C2:BSWV AMP,3", "C2:BSWV PHSE,270.00"),
            *read_back(
                "C2", "WVTP,SINE,FRQ,30000HZ,PERI,3.33333e-05S,AMP,3V,AMPVRMS,1.0605Vrms,OFST,0V,PHSE,270"
            ),
            query("C2:HARM?", "C2:HARM HARMSTATE,OFF"),
            *sent("C1:OUTP ON", "C2:OUTP ON", "EQPHASE"),
            *outputs("ON", "ON"),
            *off,
        ) as address,
        contextlib.closing(open_generator(address)) as generator,
    ):
        assert not generator.identity.emulated
        generator.play(STAIRS, Sine(30e3, 1.5, -np.pi / 2))


@pytest.fixture
def emulator():
    with running(SiglentEmulator(VirtualClock())) as emulator:
        yield emulator


def test_waveforms_arrive_together_and_replace_each_other(emulator):
    with opened(emulator) as generator:
        generator.play(Arbitrary(np.linspace(0, 10, 8), 1e3), NOISE)
        error = (emulator.playing(2)[0].waveform.volts - NOISE.volts) / np.ptp(NOISE.volts) * 65534
        assert np.abs(error).max() <= 128.5
        assert error.std() < 6
        generator.play(CARRIER, Sine(20e3, 10.0))
        (first,), (second,) = emulator.playing(1), emulator.playing(2)
    assert first.since_s == second.since_s
    assert first.waveform == Sine(123456.789, 2.5, pytest.approx(1.0, abs=1e-4))
    assert second.waveform == Sine(20e3, 10.0)
    assert silent(emulator)


def test_no_code_is_sent_with_a_newline_byte():
    assert b"\n" not in siglent.without_newlines(np.arange(-32767, 32768).astype("<i2")).tobytes()


def test_an_upload_cut_short_by_a_newline_is_noticed(emulator, monkeypatch):
    monkeypatch.setattr(siglent, "without_newlines", lambda codes: codes)
    with opened(emulator) as generator, pytest.raises(RigError, match=r"BSWV\? FRQ"):
        generator.play(Arbitrary(np.r_[np.linspace(-1, 1, 8), 10 / 32767, 0], 1e3))
    assert silent(emulator)


@pytest.mark.parametrize(
    "change",
    [
        *(f"BSWV {each}" for each in ("FRQ,123457", "AMP,4.9", "OFST,0.1", "PHSE,57")),
        *(f"OUTP {each}" for each in ("OFF", "LOAD,50", "PLRT,INVT")),
        *(f"{mode} STATE,ON" for mode in ("MDWV", "SWWV", "BTWV")),
        "HARM HARMSTATE,ON",
        "CMBN ON",
    ],
)
def test_a_change_at_the_front_panel_is_noticed(emulator, change):
    with opened(emulator) as generator:
        generator.play(CARRIER)
        generator.confirm_outputs()
        emulator.front_panel(f"C1:{change}")
        with pytest.raises(RigError, match="front panel"):
            generator.confirm_outputs()


@pytest.mark.parametrize("fault", ["generator-timeout", "generator-late-reply", "generator-unplugged"])
def test_a_fault_fails_one_play_and_leaves_the_outputs_off(emulator, fault):
    emulator.inject(fault)
    with opened(emulator, timeout_s=0.5) as generator:
        with pytest.raises(RigError, match="Check its power"):
            generator.play(CARRIER)
        assert silent(emulator)
        generator.play(CARRIER)


def test_the_emulator_clamps_and_ignores_without_a_word(emulator):
    with contextlib.closing(Terminal(emulator)) as terminal:
        terminal.send("C1:BSWV AMP,50\nC1:ARWV NAME,absent\nC1:SRATE VALUE,5\nSYST:ERR?\n")
        assert terminal.ask("C1:BSWV?").startswith("C1:BSWV WVTP,SINE,FRQ,1000HZ,PERI,0.001S,AMP,20V,")
        assert terminal.ask("C1:SRATE?") == "C1:SRATE MODE,DDS"
