import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from fixtures.dut_models.point_code.register import Register
from fixtures.dut_models.receiver import edges_s
from procedures.decoders.point_code import find_codes
from procedures.decoders.reversals import find_reversals
from procedures.decoders.start_stop import first_rest, framed, unframed
from procedures.decoders.two_carrier import discriminate
from tests.procedures.test_decoder_captures import load

FRAMINGS = st.sampled_from(["long", "short"])


def times(durations):
    return np.concatenate([[0], np.cumsum(durations)])


def lengths(pattern):
    return np.array([1.0 + int(bit) for bit in pattern])


def read(durations, *arguments):
    return [code.bits for code in find_codes(times(durations), *arguments)]


def literal_codes(durations):
    """How many codes the patent's own register gives."""
    reversals_s = 1 + times(durations)
    time_s = np.arange(0, reversals_s[-1] + 1, 2e-3)
    valid = Register(7, plain=False)(reversals_s, time_s, reset=False)["code_valid"]
    return edges_s(valid, time_s, rising=True).size


def test_the_patents_example_has_a_third_to_spare_at_a_steady_speed():
    (code,) = find_codes(times(lengths("000101001100")))
    assert (code.bits, code.start_s, code.end_s) == ("1010011", 3, 14)
    assert [each.threshold for each in code.decisions] == [
        1.5,
        1.5,
        0.75,
        1.5,
        0.75,
        1.5,
        1.5,
        0.75,
        0.75,
        1.5,
    ]
    assert [each.margin for each in code.decisions] == pytest.approx([1 / 3] * 10)


def test_run_backwards_a_code_reads_mirrored():
    assert read(lengths("00101001100")[::-1]) == ["1100101"]


def test_the_reference_capture(shared):
    time_s, phasors, expected = load(shared, "point-code.wav", [40e3, 80e3], 2000)
    found = find_reversals(time_s, discriminate(phasors[0, 0], phasors[0, 1], 2, f1_crossed=False))
    assert [code.bits for code in find_codes(found.times_s)] == expected["codes"]


@given(FRAMINGS, st.text("01", max_size=20), st.data())
def test_any_code_reads_at_any_speeds_within_the_envelope(framing, payload, data):
    frame, plain = "10" if framing == "long" else "01"
    code = frame + payload + frame
    pattern = 3 * plain + code + 3 * plain
    factors = data.draw(st.lists(st.floats(0.667, 1.333), min_size=len(pattern), max_size=len(pattern)))
    assert read(lengths(pattern) / np.cumprod(factors), len(code), framing) == [code]


@pytest.mark.parametrize("factor", [0.66, 1.34])
@pytest.mark.parametrize("interval", range(2, 10))
def test_just_outside_the_envelope_the_code_is_lost_rather_than_changed(factor, interval):
    durations = lengths("00101001100")
    durations[interval:] /= factor
    assert read(durations) == []


@settings(max_examples=120)
@given(FRAMINGS, st.integers(2, 9), st.lists(st.just(1.0) | st.floats(0.05, 1.33), min_size=20, max_size=30))
def test_no_sequence_of_slowdowns_fakes_a_code(framing, bits, factors):
    assert read(1 / np.cumprod(factors), bits, framing) == []


@settings(max_examples=120)
@given(st.dictionaries(st.integers(0, 24), st.floats(0.01, 3) | st.floats(3, 100), max_size=6))
def test_pauses_fake_no_code_unless_two_are_a_frame_apart(pauses):
    assume(not any(index + 6 in pauses for index in pauses))
    assert read([1 + pauses.get(index, 0) for index in range(25)]) == []


@given(st.floats(2.01, 100), st.floats(0.01, 100), st.booleans())
def test_nor_do_those_if_either_is_longer_than_any_interval_could_be(long, other, long_first):
    durations = np.ones(15)
    durations[[4, 10] if long_first else [10, 4]] += long, other
    assert read(durations) == []


@pytest.mark.parametrize("durations", [[1] * 4 + [2] * 12, [1] * 4 + [5] + [1] * 5 + [5] + [1] * 4])
def test_the_literal_register_invents_codes_where_the_reference_does_not(durations):
    assert literal_codes(durations) > 0
    assert read(durations) == []


def test_a_movement_that_copies_a_codes_timing_cannot_be_told_from_it():
    assert read([1] * 4 + [2] + [1] * 5 + [2] + [1] * 4) == ["1000001"]


@pytest.mark.parametrize("pause", [0.6, 1.0, 1.6, 5.0])
@pytest.mark.parametrize("interval", [*range(10), *range(17, 27)])
def test_one_pause_beside_a_code_never_makes_another_of_it(pause, interval):
    durations = lengths(10 * "0" + "1010011" + 10 * "0")
    durations[interval] += pause
    assert read(durations) in ([], ["1010011"])


def test_a_code_needs_plain_track_in_view_on_both_sides():
    assert read(lengths("0101001100")) == read(lengths("0010100110")) == read([]) == []
    assert read(lengths("00" + "1010011" + "000000" + "1000001" + "00")) == ["1010011", "1000001"]


@pytest.mark.parametrize("arguments", [([0, 1], 1), ([0, 1], 7, "wide"), ([1, 0],), ([0, np.nan],)])
def test_bad_arguments_are_refused(arguments):
    with pytest.raises(ValueError, match="must be"):
        find_codes(*arguments)


def test_a_frame_is_start_bit_lowest_bit_first_and_stop_bit():
    assert "".join(map(str, framed(b"A", 2))) == "0" + "10000010" + "1" + "11"


@given(st.binary(max_size=20))
def test_frames_come_back(payload):
    bits = np.concatenate([np.ones(3, np.uint8), framed(payload, 2)])
    assert unframed(bits) == {3 + 10 * index: byte for index, byte in enumerate(payload)}


def test_a_lost_stop_bit_is_a_framing_error_and_a_rest_restores_the_frames():
    bits = np.concatenate([framed(b"\xfe", 12), framed(b"ok")])
    bits[9] = 0
    assert unframed(bits) == {0: None, 22: ord("o"), 32: ord("k")}
    assert (first_rest(bits), first_rest(framed(b"\xff\xff"))) == (10, None)
