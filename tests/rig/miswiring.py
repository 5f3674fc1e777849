"""Wiring mistakes, made in a running twin. The code under test sees only what the instruments then return."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np

from fixtures.dut_models.model import Response
from fixtures.dut_models.parts import scaled


def scale_input(world, number, factor):
    """Between the loop-back relay and the DAQ: -1 is a reversed pair, and 0 an open one."""
    world._front.gains[number] *= factor


def swap_outputs(world):
    generator = world.generator
    world.generator = SimpleNamespace(playing=lambda output: generator.playing(3 - output))


def scale_encoder(world, factor):
    world._encoder_ratio *= factor


def route_coils(world, moved):
    """The wire meant for each coil in `moved` goes to another."""
    drive = world.drive_relay
    world.drive_relay = lambda relay, energised: drive(moved.get(relay, relay), energised)


def read_contact(world, number, reading):
    """That read-back gives `reading(contact)`, where `contact(n)` is a relay's true state."""
    contact, drive = world.relay_contact, world.drive_relay

    def drive_truly(relay, energised):
        world.relay_contact = contact
        drive(relay, energised)
        world.relay_contact = misread

    def misread(relay):
        return reading(contact) if relay == number else contact(relay)

    world.relay_contact, world.drive_relay = misread, drive_truly


def cabled(fixture, **groups):
    """The fixture with some of its signals on other terminals than its file says."""
    moved = {group: {**getattr(fixture.wiring, group), **numbers} for group, numbers in groups.items()}
    return fixture.model_copy(update={"wiring": fixture.wiring.model_copy(update=moved)})


def scale_signal(world, name, factor):
    """Between the mounted unit and the loop-back relay."""
    respond = world._unit.respond

    def altered(stimulus):
        response = respond(stimulus)
        return replace(response, analog={**response.analog, name: scaled(response.analog[name], factor)})

    world._unit.respond = altered


class Hands:
    """An operator who does as asked, and stands in the twin for the unplugged unit."""

    step_s = idle_step_s = 2e-4

    def __init__(self, world, wiring, factors=(), skip=()):
        self.world, self.factors, self.skip = world, dict(factors), skip
        self.touched, self.circuits, self.asked = None, {}, []
        world._unit, world._wiring = self, wiring

    def ask(self, question, choices):
        self.asked.append(question)
        self.touched = question.split("`")[1] if "`" in question else None
        self.world.advance(0.001)
        self.world.static_input(0)  # the unit is brought up to the present when it is read
        if self.touched in self.skip:
            return "Skip"
        return ("Yes" if self.circuits[self.touched] else "No") if "Yes" in choices else "Ready"

    def respond(self, stimulus):
        self.circuits = stimulus.relays
        lead = scaled(stimulus.drive[1], self.factors.get(self.touched, 1))
        return Response({self.touched: lead}, {self.touched: np.ones(stimulus.time_s.size, dtype=bool)})
