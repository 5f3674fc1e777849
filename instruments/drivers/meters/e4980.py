"""Keysight's E4980A and E4980AL LCR meters, in their Ls-Rdc function. An E4980A needs its DCR option for that."""

import math

from instruments.drivers.visa.link import VisaLink
from instruments.drivers.visa.scpi import ScpiSession
from instruments.phrases import say
from instruments.roles import Identity, MeterAccuracy, MeterReading, MeterRequest

MODELS = ("E4980A", "E4980AL")
_FREQUENCY_HZ = 20.0, 2e6  # a model with a lower top frequency reads that back, and is refused
_OVERLOAD = 9.9e37
_NORMAL, _OVERLOADED = 0, 1
_BAD_STATUS = {
    -1: say("no data"),
    3: say("its signal source overloaded"),
    4: say("its level control not regulating"),
}
# Every setting that shapes a reading, with its read-back. There is no *RST, so that the open and short
# corrections of the leads stay as their owner left them.
_SETTINGS = {
    ":BIAS:STAT": ("OFF", "0"),
    ":DISP:PAGE": ("MEAS", "MEAS"),
    ":FORM:DATA": ("ASC", "ASC"),
    ":FUNC:IMP:TYPE": ("LSRD", "LSRD"),
    ":FUNC:IMP:RANG:AUTO": ("ON", "1"),
    ":FUNC:DCR:RANG:AUTO": ("ON", "1"),
    ":FUNC:DEV1:MODE": ("OFF", "OFF"),
    ":FUNC:DEV2:MODE": ("OFF", "OFF"),
    ":TRIG:SOUR": ("BUS", "BUS"),
    ":INIT:CONT": ("ON", "1"),
}


def open_meter(
    address: str, accuracy: MeterAccuracy, timeout_s: float = 5.0, visa_library: str = "@py"
) -> "E4980":
    session = ScpiSession(VisaLink(address, timeout_s, visa_library), role=say("meter"))
    try:
        identity = session.identify()
        if identity.model not in MODELS:
            raise session.failure(
                say(
                    "is a {maker} {model}, not a Keysight {models}. Name its driver in meter.driver, or "
                    'use "typed".',
                    maker=identity.maker,
                    model=identity.model,
                    models=" or ".join(MODELS),
                )
            )
        session.order_each(["*CLS", ":BIAS:STAT OFF"])
    except BaseException:
        session.drop()
        raise
    return E4980(session, identity, accuracy)


class E4980:
    """The `Meter` role."""

    def __init__(self, session: ScpiSession, identity: Identity, accuracy: MeterAccuracy) -> None:
        self._session, self.identity, self._accuracy = session, identity, accuracy
        self._closed = False

    def read(self, request: MeterRequest) -> MeterReading:
        session, hz = self._session, request.frequency_hz
        if self._closed:
            raise session.failure(say("has been closed. Open it again to use it."))
        if not _FREQUENCY_HZ[0] <= hz <= _FREQUENCY_HZ[1]:
            raise session.failure(
                say("measures from 20 Hz to 2 MHz, not at {hz:g} Hz. Change the step.", hz=hz)
            )
        settings = [f"{header} {value}" for header, (value, _) in _SETTINGS.items()]
        session.order(";".join([*settings, ":VOLT:LEV 1", ":APER LONG,1", f":FREQ:CW {hz:.9g}"]))
        reply = session.ask("*TRG")
        self._confirm(hz)
        try:
            henries, ohms, status = map(float, reply.split(",")[:3])  # the comparator may add a bin number
        except ValueError:
            henries = ohms = status = math.nan
        if status not in (_NORMAL, _OVERLOADED) or math.isnan(henries + ohms):
            why = next((words for code, words in _BAD_STATUS.items() if code == status), say("no reading"))
            raise session.failure(
                say(
                    "answered *TRG with {reply}, which means {why}. Check that nothing else drives the unit.",
                    reply=repr(reply[:80]),
                    why=why,
                )
            )
        value = ohms if request.quantity == "resistance" else henries
        # With no path for direct current, the "inductance" is that of the break's capacitance.
        if status == _OVERLOADED or max(abs(ohms), abs(value)) >= _OVERLOAD:
            return MeterReading(None, 0.0)
        return MeterReading(value, self._accuracy.of(request.quantity, value))

    def _confirm(self, frequency_hz: float) -> None:
        """Read the settings back after the reading, so that a change during it is noticed."""
        *replies, hz = self._session.ask(";".join(f"{header}?" for header in (*_SETTINGS, ":FREQ:CW"))).split(
            ";"
        )
        try:
            on_frequency = math.isclose(float(hz), frequency_hz, rel_tol=1e-3)  # it keeps four digits
        except ValueError:
            on_frequency = False
        if not on_frequency or [each.lstrip("+") for each in replies] != [
            shown for _, shown in _SETTINGS.values()
        ]:
            raise self._session.failure(
                say(
                    "did not keep its settings for {frequency_hz:g} Hz: it reads back {value}. Check that "
                    "nobody is using its front panel, and that this model reaches that frequency.",
                    frequency_hz=frequency_hz,
                    value=repr(";".join([*replies, hz])[:200]),
                )
            )

    def close(self) -> None:
        self._closed = True
        self._session.drop()
