"""An emulated Keysight E4980A LCR meter, in its Ls-Rdc and Cp-D functions."""

import math

from instruments.emulators.loopback import HOST, Client, LoopbackServer
from instruments.emulators.scpi import Command, CommandTree, ErrorQueue, Handler, MessageReader, ScpiError
from instruments.emulators.world import Clock, Leads

_OVERLOAD, _RANGE_MAX_OHM = 9.9e37, 1e8
_MEASURING_S = 0.3
_SWITCH = ("0", "1")
# By header. The first of each is the setting at power-on.
_CHOICES = {
    "BIAS:STATe": _SWITCH,
    "DISPlay:PAGE": ("MEASurement", "LIST"),
    "FORMat[:DATA]": ("ASCii",),
    "FUNCtion:IMPedance[:TYPE]": ("CPD", "LSRD"),
    "FUNCtion:IMPedance:RANGe:AUTO": _SWITCH[::-1],
    "FUNCtion:DCResistance:RANGe:AUTO": _SWITCH[::-1],
    "FUNCtion:DEV1:MODE": ("OFF", "ABSolute", "PERCent"),
    "FUNCtion:DEV2:MODE": ("OFF", "ABSolute", "PERCent"),
    "TRIGger:SOURce": ("INTernal", "HOLD", "EXTernal", "BUS"),
    "INITiate:CONTinuous": _SWITCH[::-1],
}


class LcrMeterEmulator(LoopbackServer):
    IDENTITY = "Keysight Technologies,E4980A,EMU0000004,A.02.20-emulated"

    def __init__(self, clock: Clock, leads: Leads, port: int = 0) -> None:
        super().__init__(port)
        self._clock, self._leads = clock, leads
        self._errors = ErrorQueue()
        self._frequency_hz = 1e3
        self._settings = {header: Command("", each).choice(*each) for header, each in _CHOICES.items()}
        commands: dict[str, Handler] = {
            "*IDN?": lambda n, c: self.IDENTITY,
            "*CLS": lambda n, c: self._errors.clear(),
            "*TRG": self._trigger,
            "SYSTem:ERRor[:NEXT]?": lambda n, c: self._errors.next("+"),
            "FREQuency[:CW]": self._set_frequency,
            "FREQuency[:CW]?": lambda n, c: f"{self._frequency_hz:+.5E}",
            # The level and the measuring time change a real meter's noise, which is not modelled.
            "VOLTage[:LEVel]": lambda n, c: None,
            "APERture": lambda n, c: None,
        }
        for header in _CHOICES:
            commands |= self._setting(header)
        self._tree = CommandTree(commands)

    @property
    def address(self) -> str:
        return f"TCPIP0::{HOST}::{self.port}::SOCKET"

    def _setting(self, header: str) -> dict[str, Handler]:
        def change(_: int, command: Command) -> None:
            options = _CHOICES[header]
            self._settings[header] = _SWITCH[command.switch()] if "1" in options else command.choice(*options)

        return {header: change, f"{header}?": lambda n, c: self._settings[header]}

    def _serve(self, client: Client) -> None:
        reader = MessageReader()
        while True:
            try:
                messages = reader.feed(client.receive())
            except ScpiError as error:
                self._errors.add(error.code)
                return
            for message in messages:
                with self._clock.lock:
                    reply = self._tree.run_all(message, self._errors)
                client.send(reply)

    def _set_frequency(self, _: int, command: Command) -> None:
        self._frequency_hz = float(f"{min(max(command.number(20, 2e6), 20), 2e6):.4g}")

    def _trigger(self, _: int, command: Command) -> str:
        if self._settings["TRIGger:SOURce"] != "BUS" or self._settings["INITiate:CONTinuous"] != "1":
            raise ScpiError(-211)
        self._clock.advance(_MEASURING_S)
        omega, ohm = 2 * math.pi * self._frequency_hz, self._leads.impedance_ohm(self._frequency_hz)
        if not 0 < abs(ohm) < _RANGE_MAX_OHM:
            return f"{_OVERLOAD:+.5E},{_OVERLOAD:+.5E},+1"
        if self._settings["FUNCtion:IMPedance[:TYPE]"] == "LSRD":
            direct_ohm = abs(self._leads.impedance_ohm(0.0))
            pair = ohm.imag / omega, direct_ohm if direct_ohm < _RANGE_MAX_OHM else _OVERLOAD
        else:
            pair = (1 / ohm).imag / omega, ohm.real / abs(ohm.imag) if ohm.imag else _OVERLOAD
        return f"{pair[0]:+.5E},{pair[1]:+.5E},+0"
