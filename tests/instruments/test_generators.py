"""The generator drivers through their emulators, and the emulators under other clients."""

import contextlib
import struct

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from instruments.drivers.generators.detect import open_generator
from instruments.emulators.generators.generator import Habits
from instruments.emulators.generators.keysight import KeysightEmulator
from instruments.emulators.generators.rigol import RigolEmulator
from instruments.emulators.scpi import MessageReader
from instruments.emulators.world import Reconstruction
from instruments.errors import RigError
from instruments.roles import Arbitrary, Sine
from tests.instruments.visa_bench import Terminal, VirtualClock, running

CARRIER = Sine(123456.789, 2.5, 1.0)
NOISE = Arbitrary(np.random.default_rng(1).uniform(-1, 3, 16385), 2.5e6)


@pytest.fixture
def clock():
    return VirtualClock()


@pytest.fixture(params=[KeysightEmulator, RigolEmulator])
def emulator(request, clock):
    with running(request.param(clock)) as emulator:
        yield emulator


@pytest.fixture
def keysight(clock):
    with running(KeysightEmulator(clock)) as emulator:
        yield emulator


@pytest.fixture
def terminal(keysight):
    with contextlib.closing(Terminal(keysight)) as terminal:
        yield terminal


def opened(emulator, timeout_s=5.0):
    return contextlib.closing(open_generator(emulator.address, timeout_s=timeout_s))


def silent(emulator):
    return emulator.playing(1) == emulator.playing(2) == ()


def test_two_sines_start_together_from_their_phases(emulator, clock):
    clock.advance(1.5)
    with opened(emulator) as generator:
        assert generator.identity.emulated
        generator.play(CARRIER, Sine(20e3, 10.0))
        (first,), (second,) = emulator.playing(1), emulator.playing(2)
    assert first.since_s == second.since_s == 1.5
    assert first.waveform == Sine(123456.789, 2.5, pytest.approx(1.0, abs=1e-5))
    assert second.waveform == Sine(20e3, 10.0)
    assert silent(emulator)


def test_arbitrary_waveforms_arrive_within_half_a_step_and_can_be_replaced(emulator):
    step_v = np.ptp(NOISE.volts) / (65534 if isinstance(emulator, KeysightEmulator) else 16383)
    with opened(emulator) as generator:
        generator.play(Arbitrary(np.linspace(0, 10, 8), 1e3), Arbitrary(np.linspace(-10, 10, 8), 1e3))
        generator.play(NOISE, NOISE)
        for output in (1, 2):
            (playing,) = emulator.playing(output)
            assert (playing.since_s, playing.waveform.rate_hz) == (0.0, 2.5e6)
            assert np.abs(playing.waveform.volts - NOISE.volts).max() == pytest.approx(step_v / 2, rel=0.01)
        generator.play(None, Sine(1e3, 10.0))
        assert emulator.playing(1) == ()
        assert emulator.playing(2)[0].waveform == Sine(1e3, 10.0)


def test_summed_channels_share_output_one(keysight):
    with opened(keysight) as generator:
        generator.play(NOISE, CARRIER, summed=True)
        first, second = keysight.playing(1)
        assert (type(first.waveform), type(second.waveform)) == (Arbitrary, Sine)
        assert first.since_s == second.since_s
        assert keysight.playing(2) == ()
        generator.play(Sine(1e3, 10.0))
        assert len(keysight.playing(1)) == 1


def test_playing_is_the_same_object_until_something_changes(emulator, clock):
    with opened(emulator) as generator:
        generator.play(NOISE)
        (before,) = emulator.playing(1)
        clock.advance(1.0)
        assert emulator.playing(1)[0] is before
        generator.play(NOISE)
        assert emulator.playing(1)[0].since_s == 1.0


def test_opening_switches_off_what_a_dead_client_left_on(emulator):
    with contextlib.closing(Terminal(emulator)) as dying:
        assert dying.ask("NONSENSE;:OUTP1 ON;:OUTP2 ON;*OPC?") == "1"
        dying.send(b"DATA:ARB:DAC HALF,#41000abc\n")
    assert not silent(emulator)
    with opened(emulator):
        assert silent(emulator)


def test_a_closed_driver_refuses_commands(emulator):
    generator = open_generator(emulator.address)
    generator.close()
    generator.close()
    for call in (generator.off, lambda: generator.play(CARRIER)):
        with pytest.raises(RigError, match="closed"):
            call()


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("generator-timeout", "no reply"),
        ("generator-late-reply", "no reply"),
        ("generator-unplugged", "cannot be reached"),
    ],
)
def test_a_fault_fails_one_play_and_leaves_the_outputs_off(emulator, fault, words):
    emulator.inject(fault, after=2)
    with opened(emulator, timeout_s=0.4) as generator:
        generator.play(CARRIER, CARRIER)
        generator.play(CARRIER)
        with pytest.raises(RigError, match=f"{words}.*OUTP1.*Check its power"):
            generator.play(CARRIER)
        assert silent(emulator)
        generator.off()
        generator.play(Sine(5e3, 1.0))
        assert emulator.playing(1)[0].waveform == Sine(5e3, 1.0)


def test_a_late_reply_answers_the_next_query_of_a_client_that_stays_connected(keysight, terminal):
    keysight.inject("generator-late-reply")
    terminal.send("OUTP1 1;*OPC?\n")
    assert terminal.ask("*IDN?") == "1"


def test_a_hang_at_close_is_reported_with_the_outputs_off(emulator):
    emulator.inject("generator-hang-at-close")
    generator = open_generator(emulator.address, timeout_s=0.4)
    generator.play(CARRIER)
    emulator.closing = True
    with pytest.raises(RigError, match="switched off over a new connection"):
        generator.close()
    assert silent(emulator)
    with opened(emulator) as generator:
        generator.play(CARRIER)


def test_every_setting_that_a_hand_can_change_is_noticed(emulator):
    either = ["VOLT 1", "VOLT:OFFS 0.1", "PHAS 10", "SWE:STAT ON", "BURS:STAT ON", "SUM:STAT ON"]
    of_sine, of_table = (
        ["FREQ 123460", f"FUNC {emulator.ARBITRARY_WORD}"],
        ["FUNC SIN", "FUNC:ARB:SRAT 2.501e6"],
    )
    if isinstance(emulator, KeysightEmulator):
        either += [f"{mode}:STAT ON" for mode in ("AM", "FM", "PM", "FSK", "BPSK", "VOLT:LIM")]
        either += ["FREQ:MODE LIST"]
        of_table += ["FUNC:ARB:FILT STEP", "DATA:VOL:CLE"]
    else:
        either += ["MOD:STAT ON", "HARM:STAT ON"]
        of_table += ["FUNC:ARB:MODE FREQ"]
    table = Arbitrary(NOISE.volts[:100], NOISE.rate_hz)
    changes = [f"SOUR1:{change}" for change in either + of_sine]
    changes += [f"SOUR2:{change}" for change in either + of_table]
    changes += [
        f"OUTP{n}{change}" for n in (1, 2) for change in (" OFF", ":LOAD 50", ":POL INV", ":MODE GAT")
    ]
    changes += ["COMB:FEED CH2"] * isinstance(emulator, KeysightEmulator)
    with opened(emulator) as generator:
        for change in changes:
            generator.play(CARRIER, table)
            generator.confirm_outputs()
            emulator.front_panel(change)
            with pytest.raises(RigError, match="front panel"):
                generator.confirm_outputs()
            emulator._reset()


def test_modulation_switched_on_between_signals_stops_the_next(emulator):
    with opened(emulator) as generator:
        emulator.front_panel("BURS:STAT ON")
        with pytest.raises(RigError, match="BURS:STAT"):
            generator.play(CARRIER)
        assert silent(emulator)


def test_a_generator_that_drops_hurried_commands_needs_the_delay(keysight):
    keysight.habits = Habits(deaf_s=0.02)
    with pytest.raises(RigError, match="command_delay_s"):
        open_generator(keysight.address, timeout_s=0.3)
    with contextlib.closing(open_generator(keysight.address, command_delay_s=0.12)) as generator:
        generator.play(CARRIER)
        assert keysight.playing(1)[0].waveform.frequency_hz == CARRIER.frequency_hz


@pytest.mark.parametrize("extra", [b"\n", b"\r\n\r\n"])
def test_blank_lines_after_replies_are_passed_over(emulator, extra):
    emulator.habits = Habits(after_reply=extra)
    with opened(emulator) as generator:
        generator.play(CARRIER, NOISE)
        generator.confirm_outputs()


def test_a_telnet_prompt_is_named(keysight):
    keysight.habits = Habits(after_reply=b"33500> ")
    with pytest.raises(RigError, match=r"33500>.*telnet port.*generator\.address"):
        open_generator(keysight.address)


@pytest.mark.parametrize("order", [2, 4])
def test_the_reconstruction_filter_is_a_hold_and_a_butterworth_3_db_down_at_its_corner(order):
    from scipy.signal import butter, freqs

    at = np.array([0.01, 0.2, 0.27, 0.75])
    gain = Reconstruction(order, 0.27).response(at)
    assert abs(gain[2]) == pytest.approx(0.5**0.5)
    hold = (1 - np.exp(-2j * np.pi * at)) / (2j * np.pi * at)
    cutoff = 0.27 / (abs(hold[2] / gain[2]) ** 2 - 1) ** (0.5 / order)
    np.testing.assert_allclose(gain, hold * freqs(*butter(order, cutoff, analog=True), at)[1])


def test_an_unknown_fault_is_refused(keysight):
    with pytest.raises(ValueError, match="generator-timeout"):
        keysight.inject("stage-limit")


def test_long_forms_relative_headers_and_units(terminal):
    terminal.send("source2:frequency 12.5 kHz;voltage:amplitude 300 mVpp;offset 0.1\r\n")
    replies = terminal.ask(":SOUR2:FREQ?;VOLT?;VOLT:OFFS?;:FREQ?").split(";")
    assert [float(reply) for reply in replies] == [12500, 0.3, 0.1, 1000]
    assert terminal.ask("SYST:ERR?") == '+0,"No error"'


def test_the_load_setting_rescales_numbers_but_not_the_signal(keysight, terminal):
    assert float(terminal.ask("APPL:SIN 1e4,1;:OUTP:LOAD INF;:VOLT?")) == 2.0
    assert keysight.playing(1)[0].waveform == Sine(1e4, 1.0)


def test_channels_are_out_of_step_until_synchronised(keysight, terminal):
    terminal.ask("APPL:SIN 1e4;:SOUR2:APPL:SIN 1e4;*OPC?")
    assert keysight.playing(1)[0].since_s != keysight.playing(2)[0].since_s
    terminal.ask("PHAS:SYNC;*OPC?")
    assert keysight.playing(1)[0].since_s == keysight.playing(2)[0].since_s


@pytest.mark.parametrize(
    ("message", "code"),
    [
        ("FREQU 1", -113),
        ("SOUR3:FREQ 1", -114),
        ("FREQ", -109),
        ("FREQ 1 furlong", -131),
        ("FREQ 1e9", -222),
        ("FUNC SQU", -224),
        ("FUNC:ARB absent", 785),
        ("DATA:ARB a,0,0,0,0,1,1,1,1;*RST;:DATA:ARB a,0,0,0,0,1,1,1,1", 786),
        ("DATA:ARB:DAC a,#13abc", -161),
        ("VOLT 6;:SOUR2:VOLT 6;:COMB:FEED CH2", -221),
    ],
)
def test_mistakes_are_queued(terminal, message, code):
    terminal.send(message + "\n")
    assert terminal.ask("SYST:ERR?").startswith(f"{code:+d},")
    assert terminal.ask("SYST:ERR?").startswith("+0,")


def test_the_error_queue_overflows_at_twenty(terminal):
    terminal.send("BAD\n" * 30)
    codes = [terminal.ask("SYST:ERR?").split(",")[0] for _ in range(21)]
    assert codes == ["-113"] * 19 + ["-350", "+0"]


def test_blocks_are_big_endian_until_swapped(keysight, terminal):
    codes = [10, 0x0A0A, 0x3B2C, -32767, 32767, 0, 1, 2]
    terminal.send(b"DATA:ARB:DAC a,#216" + struct.pack(">8h", *codes) + b"\n")
    assert terminal.ask("FUNC:ARB a;:FUNC ARB;:VOLT 1;:OUTP 1;:FUNC:ARB?") == '"A"'
    np.testing.assert_allclose(keysight.playing(1)[0].waveform.volts * 32767, codes)


@given(st.binary(max_size=300), st.integers(1, 40))
def test_a_block_of_any_bytes_survives_any_packet_size(data, size):
    stream = b"A:B x,#3%03d" % len(data) + data + b";C 'p;q'\n*OPC?\n"
    reader = MessageReader()
    messages = [m for at in range(0, len(stream), size) for m in reader.feed(stream[at : at + size])]
    assert [[(c.header, c.arguments) for c in message] for message in messages] == [
        [("A:B", ["x", data]), ("A:C", ["'p;q'"])],
        [("*OPC?", [])],
    ]
