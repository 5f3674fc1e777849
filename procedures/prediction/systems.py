"""The links of each system's drawing. The first is the one that a prediction lists at its top level."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fixtures.files.fixture import Fixture
from fixtures.physics.parts import SOURCE_OHM, Antenna, Line
from fixtures.systems import address, block, point_code, speed, three_wire
from procedures.prediction.link import Conditions, Link
from procedures.prediction.pair import PairLink
from procedures.prediction.three_wire import links as three_wire_links
from procedures.prediction.validity import OutsideModel


def links_of(drawing: Fixture, gap_mm: float, conditions: Conditions) -> list[Link]:
    """A carrier in `conditions` replaces the drawing's main one, and its others keep their ratio to that."""
    if isinstance(drawing, three_wire.Drawing):
        return list(three_wire_links(drawing, gap_mm, conditions))
    if isinstance(drawing, block.Drawing):
        return list(_block(drawing, gap_mm, conditions))
    hz, drive_v = conditions.carrier_hz or drawing.plate_hz, conditions.drive_v or 1.0
    conditions = replace(conditions, drive_v=drive_v)
    if isinstance(drawing, speed.Drawing):
        return list(_speed(drawing, gap_mm, hz, drive_v, conditions))
    if isinstance(drawing, point_code.Drawing):
        return list(_point_code(drawing, gap_mm, hz, drive_v, conditions))
    if isinstance(drawing, address.Drawing):
        return list(_address(drawing, gap_mm, hz, drive_v, conditions))
    line, antenna = getattr(drawing, "line", None), getattr(drawing, "antenna", None)
    if not (isinstance(line, Line) and isinstance(antenna, Antenna)):
        raise OutsideModel(
            f"system: `{drawing.system}` has no [line] and [antenna] to predict. Give another drawing"
        )
    scale = drive_v * antenna.response(hz)
    return [PairLink("antenna", ("line", "antenna"), line, antenna, gap_mm, hz, scale, conditions)]


def _speed(
    drawing: speed.Drawing, gap_mm: float, f2_hz: float, drive_v: float, given: Conditions
) -> Iterator[Link]:
    receiver, antenna = drawing.receiver, drawing.antenna
    amps = drawing.transmitter.amps_per_volt * drive_v / 2  # the exciter's input is 50 Ω
    for name, line in drawing.lines.items():
        hz = f2_hz * (1 - 1 / receiver.m) if name == "uncrossed" and receiver.arrangement == "b" else f2_hz
        scale = amps * antenna.response(hz) * SOURCE_OHM
        yield PairLink(name, (name, "antenna"), line, antenna, gap_mm, hz, scale, given)


def _point_code(
    drawing: point_code.Drawing, gap_mm: float, f2_hz: float, drive_v: float, given: Conditions
) -> Iterator[Link]:
    for name, key, hz in (
        ("code_line", "line", f2_hz),
        ("data_line", "data_line", f2_hz * (1 - 1 / drawing.m)),
    ):
        antenna, scale = drawing.antenna, drive_v * drawing.antenna.response(hz)
        if drawing.transmitter == "vehicle":
            scale *= SOURCE_OHM / (SOURCE_OHM + antenna.terminal_ohm(hz))
        yield PairLink(name, (key, "antenna"), getattr(drawing, key), antenna, gap_mm, hz, scale, given)


def _address(
    drawing: address.Drawing, gap_mm: float, hz: float, drive_v: float, given: Conditions
) -> Iterator[Link]:
    for name, coil in drawing.antennas.placed().items():
        scale = drive_v * coil.response(hz)
        link = PairLink(name, ("line", "antennas.coil"), drawing.line, coil, gap_mm, hz, scale, given)
        if apart_mm := abs(drawing.antennas.auxiliary_ahead_mm):
            link.event_m = apart_mm / 1e3
            link.speed_criterion += f", and the count's pulse of {apart_mm:g} mm lasts as long"
        yield link


def _block(drawing: block.Drawing, gap_mm: float, given: Conditions) -> Iterator[Link]:
    """Each block's number at the rear antenna, and the echo as the EMF at the near end that would equal it."""
    if drawing.leaky_cable:
        raise OutsideModel("leaky_cable: only loops can be predicted. Run its plan on the emulated bench")
    if given.drive_v or given.bandwidth_hz:
        raise OutsideModel(
            "--drive, --bandwidth: a block drawing gives its own levels and baud. Leave these out"
        )
    radio, ground, vehicle = drawing.radio, drawing.ground, drawing.vehicle
    ground_hz = given.carrier_hz or radio.ground_hz
    echo_hz = ground_hz * radio.vehicle_hz / radio.ground_hz
    ways = (
        (
            "number",
            "rear",
            ground_hz,
            ground.transmitter_mv * vehicle.rear.response(ground_hz),
            vehicle.squelch_mv,
        ),
        (
            "echo",
            "front",
            echo_hz,
            vehicle.transmitter_ma * vehicle.front.pickup(echo_hz),
            ground.sensitivity_mv,
        ),
    )
    for index in range(drawing.count):
        for way, end, hz, milli, least_mv in ways:
            name, keys, antenna = f"{way}_{index + 1}", ("track", f"vehicle.{end}"), getattr(vehicle, end)
            needs = replace(given, least_mv=given.least_mv or least_mv)
            link = PairLink(name, keys, drawing.cable(index), antenna, gap_mm, hz, milli / 1e3, needs)
            if way == "echo":
                link.scale /= link.current_a(np.array(link.ends_m))[0]
            link.settle_s = 2 * radio.frame_s
            link.speed_criterion = (
                f"the level stays over {link.least:g} mV for two frames, so that one is whole"
            )
            yield link
