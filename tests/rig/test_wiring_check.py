"""Each finding of `doctor --wiring`, against a twin that has that mistake and no other."""

import re
import threading
from dataclasses import replace

import numpy as np
import pytest

from procedures.framework.catalog import load_fixture
from rig.bench.connection import Connection
from rig.commissioning.bench_check import check_bench
from rig.commissioning.listening import Listener
from rig.commissioning.wiring import check_encoder, check_loopback, check_relays
from rig.run.runner import Unattended
from tests.plans import is_safe
from tests.rig import miswiring


@pytest.fixture
def listener(bench):
    connection = Connection(bench.config)
    yield Listener(connection.bench, Unattended(), threading.Event())
    connection.close()


@pytest.fixture
def line():
    drawing = load_fixture("phase-reversal")
    short = drawing.line.model_copy(update={"end_mm": 400, "crossings_mm": (120, 260)})
    return drawing.model_copy(update={"line": short})


def problems(findings):
    return [each.message for each in findings if each.status == "problem"]


def doctor(bench, fixture, operator=None):
    """As on a real bench: nothing mounts the fixture for the check, so the twin keeps what it was given."""

    class Ready:
        def ask(self, question, choices):
            return "Ready"

    findings = []
    config = bench.config.model_copy(update={"emulator": None})
    check_bench(config, findings.append, threading.Event(), operator or Ready(), fixture)
    assert is_safe(bench)
    return findings


def test_every_relay_mistake_is_named_at_once(bench, listener):
    miswiring.read_contact(bench.world, 9, lambda contact: False)
    miswiring.read_contact(bench.world, 13, lambda contact: contact(12) or contact(13))
    miswiring.route_coils(bench.world, {4: 6, 6: 4})
    faulty, findings = check_relays(listener.session)
    swapped, shorted, dead = problems(findings)
    assert faulty == {4, 6, 9, 12}
    assert swapped.startswith("Relays 4 and 6 are swapped")
    assert shorted.startswith("Relay 12's coil closes contact 12 and 13")
    assert dead.startswith("No contact follows relay 9.")


def test_a_read_back_on_the_wrong_contact_is_explained(bench):
    miswiring.read_contact(bench.world, 5, lambda contact: not contact(5))
    findings = []
    check_bench(bench.config, findings.append, threading.Event(), Unattended())
    assert "relay 5 did not release" in problems(findings)[0]
    assert "normally closed" in problems(findings)[0]
    assert (findings[-1].subject, findings[-1].status) == ("wiring", "note")


@pytest.mark.parametrize("arbitrary", [True, False])
def test_the_loop_back_finds_reversed_dead_and_loaded_inputs(bench, listener, monkeypatch, arbitrary):
    generator = listener.session.bench.generator
    if not arbitrary:
        plain = replace(generator.capabilities, arbitrary_points_max=0)
        monkeypatch.setattr(type(generator), "capabilities", property(lambda _: plain), raising=False)
    for number, factor in ((0, -1), (3, 0), (6, 0.5)):
        miswiring.scale_input(bench.world, number, factor)
    findings = check_loopback(listener, set(), None)[1]
    turned, dead, loaded = problems(findings)
    assert turned.startswith("ai0 is reversed")
    assert dead.startswith("ai3 does not hear")
    assert re.match(r"ai6 reads the loop-back -(5.9|6.[012]) dB", loaded)
    assert any(each.status == "note" for each in findings) != arbitrary


def test_inputs_that_the_fixture_does_not_use_may_be_unwired(bench, listener, line):
    miswiring.scale_input(bench.world, 5, 0)
    assert problems(check_loopback(listener, set(), line)[1]) == []


def test_the_loop_back_finds_the_generators_leads(bench, listener):
    for number in range(8):
        miswiring.scale_input(bench.world, number, -1)
    assert problems(check_loopback(listener, set(), None)[1]) == [
        "Every input is reversed. Exchange the two wires from generator output 1."
    ]
    miswiring.swap_outputs(bench.world)
    assert "outputs 1 and 2 are swapped" in problems(check_loopback(listener, set(), None)[1])[0]
    for number in range(8):
        miswiring.scale_input(bench.world, number, 0)
    assert "No input hears" in problems(check_loopback(listener, set(), None)[1])[0]


@pytest.mark.parametrize(
    ("factor", "said", "unsaid"),
    [
        (-1, "exchange A and B", "rule"),
        (0.2, "encoder_step_um to 5.", "backwards"),
        (0, "its supply", "rule"),
    ],
)
def test_encoder_mistakes(bench, listener, factor, said, unsaid):
    miswiring.scale_encoder(bench.world, factor)
    finding = check_encoder(listener.session, 1.0)
    assert finding.status == "problem"
    assert said in finding.message
    assert unsaid not in finding.message


def test_swapped_cables_escape_the_loop_back_and_it_says_so(bench, line):
    bench.world.mount(miswiring.cabled(line, analog={"antenna": 1, "line_current": 0}))
    findings = doctor(bench, None)
    assert problems(findings) == []
    assert "cannot show two cables swapped" in findings[-1].message
    assert problems(doctor(bench, line)) == [
        "`antenna` and `line_current` are swapped. Exchange their cables, ai0 and ai1."
    ]


@pytest.mark.parametrize(
    ("analog", "factor", "said"),
    [
        ({}, 1, []),
        ({"antenna": 5}, -1, ["`antenna` arrives on ai5", "`antenna` is reversed against `line_current`"]),
        ({}, 0, ["`antenna` reaches neither ai0"]),
        ({}, 0.1, ["dB from its prediction. Check antenna.gain_db"]),
    ],
)
def test_a_sweep_checks_a_crossed_pairs_cables(bench, line, analog, factor, said):
    bench.world.mount(miswiring.cabled(line, analog=analog))
    miswiring.scale_signal(bench.world, "antenna", factor)
    for words, problem in zip(said, problems(doctor(bench, line)), strict=True):
        assert words in problem


def test_an_input_reversed_at_the_daq_is_not_blamed_on_the_fixture_too(bench, line):
    bench.world.mount(line)
    miswiring.scale_input(bench.world, 1, -1)
    (problem,) = problems(doctor(bench, line))
    assert problem.startswith("ai1 is reversed")


def test_an_operator_traces_any_other_fixture(bench):
    fixture = load_fixture("three-wire")
    analog, clocked, static, relays = (list(numbers.items()) for _, numbers in fixture.wiring)

    def exchanged(signals):
        (first, one), (second, other) = signals[:2]
        return {first: other, second: one}

    built = miswiring.cabled(
        fixture,
        analog=exchanged(analog),
        clocked=exchanged(clocked),
        static={static[0][0]: 15},
        relays=exchanged(relays),
    )
    factors = {analog[2][0]: -1, analog[3][0]: 0}
    findings = doctor(bench, fixture, miswiring.Hands(bench.world, built.wiring, factors, [analog[4][0]]))
    said = [
        f"`{analog[0][0]}` and `{analog[1][0]}` are swapped",
        f"`{analog[3][0]}` reaches neither",
        f"`{analog[2][0]}` is reversed",
        f"`{clocked[0][0]}` and `{clocked[1][0]}` are swapped",
        f"`{static[0][0]}` arrives on static input 15",
        *(f"Relay {number} does not switch `{name}`" for name, number in relays[:2]),
    ]
    for words, problem in zip(said, problems(findings), strict=True):
        assert problem.startswith(words)
    assert f"1 of {len(analog)} were skipped." in [each.message for each in findings]


def test_nothing_moves_on_a_real_bench_until_the_operator_agrees(bench):
    before = bench.stage.axes_mm(bench.world.now_s + np.zeros(1))
    (problem,) = problems(doctor(bench, None, Unattended()))
    assert "Stand clear" in problem
    assert bench.stage.axes_mm(bench.world.now_s + np.zeros(1)) == before
