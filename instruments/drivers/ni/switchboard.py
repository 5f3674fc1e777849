"""Relays with read-back contacts, and static inputs, on any NI-DAQmx digital lines."""

import re
import time
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np
from nidaqmx.constants import LineGrouping
from nidaqmx.stream_readers import DigitalMultiChannelReader
from nidaqmx.stream_writers import DigitalMultiChannelWriter

from instruments.drivers.ni.link import DaqLink
from instruments.errors import RigError
from instruments.phrases import joined, say
from instruments.roles import Identity

_LINE = re.compile(r"/?([^/,:\s]+)/port([0-9]+)/line([0-9]+)", re.IGNORECASE)
_POLLS_MAX = 200
_POLL_S = 0.001
_POLLS_AGREEING = 2  # a bouncing contact can agree once

# The numbers and lines that one task holds: DAQmx keeps a static task within one device.
_ByDevice = dict[str, dict[int, str]]


def open_switchboard(
    link: DaqLink, coils: Mapping[int, str], contacts: Mapping[int, str], inputs: Mapping[int, str]
) -> "NiSwitchboard":
    """Take the lines, each named like "Dev2/port0/line3", and release every relay."""
    if unmatched := sorted(set(coils) ^ set(contacts)):
        raise RigError(
            say(
                "Switchboard: relay {unmatched} needs both a coil and a contact in the bench file.",
                unmatched=unmatched[0],
            )
        )
    wiring = _group({"coils": coils, "contacts": contacts, "inputs": inputs})
    devices = dict.fromkeys(device for by_device in wiring.values() for device in by_device)
    if not devices:
        raise RigError(say("Switchboard: it has no lines. Name its relays or inputs in the bench file."))
    cards = [link.identify(device) for device in devices]
    identity = Identity(
        cards[0].maker,
        " + ".join(card.model for card in cards),
        " + ".join(card.serial for card in cards),
        cards[0].firmware,
        any(card.emulated for card in cards),
    )
    board = NiSwitchboard(
        link, identity, say("Switchboard {devices}", devices=" + ".join(devices)), tuple(sorted(coils))
    )
    try:
        board._begin(wiring)
    except BaseException:
        with suppress(RigError):
            board._clear()
        raise
    return board


def _group(jobs: Mapping[str, Mapping[int, str]]) -> dict[str, _ByDevice]:
    """Sort each job's lines by device. A line with two jobs could let a coil vouch for its own contact."""
    wiring: dict[str, _ByDevice] = {job: {} for job in jobs}
    spellings: dict[str, str] = {}
    users: dict[str, str] = {}
    for job, lines in jobs.items():
        for number, text in sorted(lines.items()):
            user = f"{job} {number}"
            if not (parts := _LINE.fullmatch(text.strip())):
                raise RigError(
                    say(
                        "Switchboard: {user} is {text}. Name one line, like Dev2/port0/line3.",
                        user=user,
                        text=repr(text),
                    )
                )
            device = spellings.setdefault(parts[1].lower(), parts[1])
            line = f"{device}/port{int(parts[2])}/line{int(parts[3])}"
            if users.setdefault(line, user) != user:
                raise RigError(
                    say(
                        "Switchboard: {users} and {user} are both {line}. Give each its own.",
                        users=users[line],
                        user=user,
                        line=line,
                    )
                )
            wiring[job].setdefault(device, {})[number] = line
    return wiring


class NiSwitchboard:
    """Fills `Switchboard`. Made by `open_switchboard`. High means energised, on coils and contacts."""

    def __init__(self, link: DaqLink, identity: Identity, name: str, relays: tuple[int, ...]) -> None:
        self._link = link
        self._identity = identity
        self._name = name
        self._wanted = dict.fromkeys(relays, False)
        self._tasks: list[Any] = []
        self._ports: dict[str, list[tuple[tuple[int, ...], Any]]] = {}
        self._closed = False

    @property
    def identity(self) -> Identity:
        return self._identity

    @property
    def relays(self) -> tuple[int, ...]:
        return tuple(self._wanted)

    def switch(self, states: Mapping[int, bool]) -> None:
        self._require_open()
        if unknown := [relay for relay in states if relay not in self._wanted]:
            raise RigError(
                say(
                    "{name} has no relay {unknown}. Add it to the bench file.",
                    name=self._name,
                    unknown=unknown[0],
                )
            )
        self._wanted.update((relay, bool(state)) for relay, state in states.items())
        self._drive()
        self._confirm()

    def contacts(self) -> dict[int, bool]:
        return self._read("contacts")

    def inputs(self) -> dict[int, bool]:
        return self._read("inputs")

    def release_all(self) -> None:
        self.switch(dict.fromkeys(self._wanted, False))

    def close(self) -> None:
        """Release every relay, since an output holds its level after its task has ended."""
        if self._closed:
            return
        try:
            self.release_all()
        except BaseException:
            with suppress(RigError):
                self._clear()
            raise
        self._clear()

    def _begin(self, wiring: Mapping[str, _ByDevice]) -> None:
        def claim(job: str) -> None:
            self._ports[job] = self._link.call(
                say("{name}, taking the lines of its {job}", name=self._name, job=job),
                lambda: [
                    (tuple(lines), self._port(job, device, lines)) for device, lines in wiring[job].items()
                ],
            )

        # The coils come first, so that a wrong contact or input cannot leave a relay energised.
        claim("coils")
        self._drive()
        claim("contacts")
        claim("inputs")
        self._confirm()

    def _port(self, job: str, device: str, lines: Mapping[int, str]) -> Any:
        task = self._link.new_task(device, job)
        self._tasks.append(task)
        add = task.do_channels.add_do_chan if job == "coils" else task.di_channels.add_di_chan
        add(",".join(lines.values()), line_grouping=LineGrouping.CHAN_PER_LINE)
        task.start()
        if job == "coils":
            port = DigitalMultiChannelWriter(task.out_stream)
        else:
            port = DigitalMultiChannelReader(task.in_stream)
        port.verify_array_shape = False
        return port

    def _clear(self) -> None:
        self._closed = True
        self._link.clear(say("{name}, closing", name=self._name), self._tasks)

    def _require_open(self) -> None:
        if self._closed:
            raise RigError(say("{name} is closed. Open the bench again.", name=self._name))

    def _drive(self) -> None:
        """Write to every card even if one fails, so that as many relays as possible can be released."""

        def write(relays: tuple[int, ...], writer: Any) -> None:
            levels = np.array([self._wanted[relay] for relay in relays], np.bool_)
            self._link.call(
                say("{name}, driving the relays", name=self._name),
                lambda: writer.write_one_sample_one_line(levels, self._link.timeout_s),
            )

        failures = []
        for relays, writer in self._ports["coils"]:
            try:
                write(relays, writer)
            except RigError as failure:
                failures.append(failure)
        if failures:
            raise failures[0]

    def _read(self, job: str) -> dict[int, bool]:
        def read() -> dict[int, bool]:
            states: dict[int, bool] = {}
            for numbers, reader in self._ports[job]:
                levels = np.zeros(len(numbers), np.bool_)
                reader.read_one_sample_one_line(levels, self._link.timeout_s)
                states.update(zip(numbers, levels.tolist(), strict=True))
            return states

        self._require_open()
        return self._link.call(say("{name}, reading its {job}", name=self._name, job=job), read)

    def _confirm(self) -> None:
        began = time.monotonic()
        agreeing = 0
        wrong: list[int] = []
        for poll in range(_POLLS_MAX):
            # A PCIe card answers in microseconds, and would use up the polls before a relay could move.
            # An emulated card's relays go by its own clock, which each poll moves on.
            if not self._identity.emulated:
                time.sleep(max(0.0, began + poll * _POLL_S - time.monotonic()))
            differing = [relay for relay, state in self.contacts().items() if state != self._wanted[relay]]
            agreeing = 0 if differing else agreeing + 1
            if agreeing == _POLLS_AGREEING:
                return
            wrong = differing or wrong
            if differing and time.monotonic() - began > self._link.timeout_s:
                break
        stuck = joined(
            say("relay {n} did not {which}", n=n, which=say("pull in") if self._wanted[n] else say("release"))
            for n in wrong
        )
        raise RigError(
            say(
                "{name}: {stuck}, so it is stuck or its read-back is broken. Check the relay, its supply "
                "and its contact's wiring before testing again.",
                name=self._name,
                stuck=stuck,
            )
        )
