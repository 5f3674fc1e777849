"""The LCR meter's driver against a script of the wire, and what an operator may type."""

import contextlib

import pytest

from instruments.drivers.meters.e4980 import open_meter
from instruments.drivers.meters.typed import parse_reading
from instruments.errors import RigError
from instruments.roles import MeterAccuracy, MeterReading, MeterRequest
from tests.instruments.test_generator_transcripts import order, query
from tests.instruments.visa_bench import transcript

KEPT = "0;MEAS;ASC;LSRD;1;1;OFF;OFF;BUS;1;+1.00000E+04"


def read(quantity, reply, kept=KEPT):
    with (
        transcript(
            query("*IDN?", "Keysight Technologies,E4980AL,MY54200001,B.07.01"),
            order("*CLS"),
            order(":BIAS:STAT OFF"),
            order(
                ":BIAS:STAT OFF;:DISP:PAGE MEAS;:FORM:DATA ASC;:FUNC:IMP:TYPE LSRD;:FUNC:IMP:RANG:AUTO ON;"
                ":FUNC:DCR:RANG:AUTO ON;:FUNC:DEV1:MODE OFF;:FUNC:DEV2:MODE OFF;:TRIG:SOUR BUS;:INIT:CONT ON;"
                ":VOLT:LEV 1;:APER LONG,1;:FREQ:CW 10000"
            ),
            query("*TRG", reply),
            query(
                ":BIAS:STAT?;:DISP:PAGE?;:FORM:DATA?;:FUNC:IMP:TYPE?;:FUNC:IMP:RANG:AUTO?;:FUNC:DCR:RANG:AUTO?;"
                ":FUNC:DEV1:MODE?;:FUNC:DEV2:MODE?;:TRIG:SOUR?;:INIT:CONT?;:FREQ:CW?",
                kept,
            ),
        ) as address,
        contextlib.closing(open_meter(address, MeterAccuracy(0.01, 0.5, 1e-6))) as meter,
    ):
        return meter.read(MeterRequest(quantity, 1e4, "line", pytest.fail))


@pytest.mark.parametrize(
    ("quantity", "reply", "reading"),
    [
        ("resistance", "+2.00000E-04,+5.00000E+01,+0", MeterReading(50, 1.0)),
        ("inductance", "+2.00000E-04,+5.00000E+01,+0,+3", MeterReading(2e-4, pytest.approx(3e-6))),
        ("resistance", "+9.90000E+37,+9.90000E+37,+1", MeterReading(None, 0)),
        ("inductance", "-5.06606E+01,+9.90000E+37,+0", MeterReading(None, 0)),
    ],
)
def test_readings_on_the_wire(quantity, reply, reading):
    assert read(quantity, reply) == reading


@pytest.mark.parametrize(
    ("reply", "kept", "words"),
    [
        ("+9.90000E+37,+9.90000E+37,-1", KEPT, "no data"),
        ("+2.00000E-04,+5.00000E+01,+3", KEPT, "signal source"),
        ("1", KEPT, "no reading"),
        ("+2.00000E-04,+5.00000E+01,+0", KEPT.replace("LSRD", "CPD"), "did not keep"),
        ("+2.00000E-04,+5.00000E+01,+0", KEPT.replace("E+04", "E+03"), "did not keep"),
    ],
)
def test_a_doubtful_reading_is_the_rigs_error(reply, kept, words):
    with pytest.raises(RigError, match=words):
        read("resistance", reply, kept)


@pytest.mark.parametrize(
    ("text", "quantity", "value", "resolution"),
    [
        ("47.30 ohm", "resistance", 47.3, 0.01),
        (" 47,3\u00a0\u2126 ", "resistance", 47.3, 0.1),
        ("０．１２５ｋΩ", "resistance", 125, 1),
        ("0,125 KOhms", "resistance", 125, 1),
        ("４７。３オーム", "resistance", 47.3, 0.1),
        ("5 mΩ", "resistance", 5e-3, 1e-3),
        ("5 Mohm", "resistance", 5e6, 1e6),
        ("1.2e3 OHM", "resistance", 1200, 100),
        ("820\u00b5H", "inductance", 820e-6, 1e-6),
        (".82 mh", "inductance", 820e-6, 1e-5),
        ("O.L", "resistance", None, 0),
        ("0L MΩ", "resistance", None, 0),
    ],
)
def test_a_typed_reading(text, quantity, value, resolution):
    assert parse_reading(text, quantity) == (pytest.approx(value), pytest.approx(resolution))


@pytest.mark.parametrize(
    "text",
    [
        "",
        "47",
        "4.7k",
        "1,250 ohm",
        "1 250 ohm",
        "1.250,5 ohm",
        "5 MOHM",
        "5 mH",
        "-1 ohm",
        "nan ohm",
        "10³ ohm",
        "4k7",
    ],
)
def test_a_reading_that_could_mean_something_else_is_refused(text):
    with pytest.raises(ValueError, match=r"\.$"):
        parse_reading(text, "resistance")
