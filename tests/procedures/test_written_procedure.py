"""A plan's product and requirements, its written procedure, and a fixture's plain names."""

import json

import pytest
from pypdf import PdfReader

from fixtures.files.datafile import InputError
from procedures.framework import setups
from procedures.framework.catalog import system_named
from procedures.framework.plain_names import with_plain_names
from procedures.framework.plan import load_plan
from reports.control.plans import Resolved, release
from reports.phrases import say
from reports.record import Section, Table
from reports.rounding import shown
from tests.plans import QUICK, write_bench
from tests.reports.samples import finished, measurement
from tests.reports.test_certificate import pages

ORDER = (
    QUICK
    + """
[product]
name = "Crossed line"
part_number = "IRL-200"
[requirements]
"4.1" = "Crossings are in place."
"4.2" = "The label can be read."
"7.3" = "It is insulated."
[limits]
crossing_error_max_mm = { requirements = "4.1" }
phase_step_error_max_deg = { high = 3.5, requirements = ["4.1"] }
[[checks]]
name = "label"
question = "Is the label legible?"
requirements = "4.2"
"""
)


@pytest.fixture
def written(tmp_path):
    def written(text, name="plan.toml"):
        (tmp_path / name).write_text(text, encoding="utf-8")
        return str(tmp_path / name)

    return written


def test_citing_a_requirement_leaves_a_limit_as_it_was_and_is_inherited(written):
    written(ORDER, "base.toml")
    child = 'format = 1\nname = "c"\nextends = "base.toml"\nproduct.revision = "B"\n'
    child += "limits.crossing_error_max_mm.high = 0.5"
    base, plan = load_plan(written(ORDER)), load_plan(written(child))
    assert [each.limits["crossing_error_max_mm"].high for each in (base, plan)] == [1.0, 0.5]
    assert plan.data["citations"] == base.data["citations"] and plan.data["citations"]["label"] == ["4.2"]
    assert plan.data["product"] == {"name": "Crossed line", "part_number": "IRL-200", "revision": "B"}
    assert {"product", "requirements", "citations"}.isdisjoint(load_plan(written(QUICK)).data)


@pytest.mark.parametrize(
    ("old", "new", "problem"),
    [
        ('= "4.1" }', '= "4.11" }', "cites `4.11`, which is not in .requirements.. Did you mean `4.1`"),
        ('= "4.1" }', "= 4.1 }", "limits.crossing_error_max_mm.requirements: give their numbers in quotes"),
        ("crossing_error_max_mm =", "crossing_eror_max_mm =", "unknown measurement"),
        ('"4.1" = "Cross', '4.1 = "Cross', "requirements.4"),
    ],
)
def test_a_slip_in_a_citation_is_refused(written, old, new, problem):
    with pytest.raises(InputError, match=problem):
        load_plan(written(ORDER.replace(old, new)))


def test_a_plan_for_one_part_tests_no_other(looprig, written):
    status, _, err = looprig("run", written(ORDER), "--serial", "A", "--part", "IRL-300")
    assert status == 2 and "is for part 'IRL-200', not 'IRL-300'" in err
    assert json.loads(looprig("runs", "--json")[1]) == []


def test_the_procedure_follows_the_plan_and_its_release(looprig, store, written, tmp_path):
    def procedure(text):
        status, out, err = looprig("procedure", written(text), "-o", tmp_path / "p.pdf", "--json")
        assert status == 0, err
        return pages(tmp_path / "p.pdf"), json.loads(out)

    text, about = procedure(ORDER)
    plan = load_plan(written(ORDER))
    assert about["digest"] == Resolved(plan.data, plan.code).digest and about["digest"] in text[0].replace(
        " ", ""
    )
    for words in (
        "FOR APPROVAL",
        "IRL-200",
        "covers these requirements: 7.3.",
        "null_drift_max_mm",
        "ILAC-G8",
    ):
        assert words in text[0]
    assert "phase_step_error_max_deg ≤ 3.5 ° 4.1" in " ".join(text)
    assert "Is the label legible? label PASS 4.2" in " ".join(text)
    assert all(f"Page {number} of {len(text)}" in page for number, page in enumerate(text, 1))
    assert json.loads(PdfReader(tmp_path / "p.pdf").attachments["plan.json"][0]) == plan.data
    assert about["digest"] in looprig("verify", tmp_path / "p.pdf")[1]
    release(store, Resolved(plan.data, plan.code), "Approver 1")
    assert "released by Approver 1" in procedure(ORDER)[0][0]
    loosened = procedure(ORDER.replace("3.5", "10"))[0][0]
    assert "CHANGED" in loosened and "RELEASED" not in loosened


def test_the_full_procedure_has_every_limit_and_the_benchs_instruments(looprig, tmp_path):
    from rig.simulation.emulated_bench import EmulatedBench
    from rig.simulation.emulation import Emulation

    with EmulatedBench(Emulation()) as bench:
        config = bench.config
    changes = {"generator": {"calibration_certificate": "CAL-0042"}, "site": {"laboratory": "Works 2"}}
    file = write_bench(tmp_path / "bench.toml", config, **changes)
    status, _, err = looprig("procedure", "acceptance", "-o", tmp_path / "p.pdf", "--bench", file)
    assert status == 0, err
    text, plan = " ".join(pages(tmp_path / "p.pdf")).replace(" ", ""), load_plan("acceptance")
    limits = [f"{name}{shown(plan.apply_limits(name, None)).limits}" for name in plan.required]
    assert [each for each in limits if each.replace(" ", "") not in text] == []
    assert "CAL-0042" in text and "Works2" in text
    write_bench(file, config, site={"logo": "absent.png"})
    status, _, err = looprig("procedure", "acceptance", "-o", tmp_path / "p.pdf", "--bench", file)
    assert status == 2 and "bench.toml: site.logo" in err


@pytest.fixture
def named(written):
    def named(names):
        drawing = system_named("three-wire").fixture.read_text(encoding="utf-8")
        written(f"{drawing}\n[names]\n{names}", "unit.toml")
        plan = 'format = 1\nname = "n"\nextends = "three-wire"\nprocedures.three-wire.fixture = "unit.toml"'
        return load_plan(written(plan))

    return named


def test_plain_names_replace_ports_and_outputs_but_no_figure(named):
    plan = named('3 = "sender"\n6 = "coil"\nD41 = "lamp D41 {x}"\nlink = "bridge"')
    texts = {
        "3 to 6 at 3 mm, D41 and D411": "sender to coil at 3 mm, lamp D41 {x} and D411",
        "3 to 6 mm; 23 to 6, 0.3 to 6.5; the link": "3 to 6 mm; 23 to 6, 0.3 to 6.5; the link",
        "3 to 4, open": "sender to 4, open",
        "3": "3",
    }
    table = Table(title="", columns=[], rows=[list(texts)])
    section = Section(procedure="three-wire", title="", method="", fixture="", exhibits=[table])
    where = say("{from_port} to {to_port}, {n} times, with D41", from_port=3, to_port=6, n=3)
    result = measurement(procedure="three-wire").model_copy(update={"where": where})
    renamed = with_plain_names(finished(sections=[section], measurements=[result]), plan)
    assert renamed.sections[0].exhibits[0].rows == [list(texts.values())]
    assert renamed.measurements[0].where == "sender to coil, 3 times, with D41 (D41 = lamp D41 {x})"
    assert with_plain_names(renamed, plan).sections == renamed.sections
    with pytest.raises(InputError, match=r"names\.D42: is no port"):
        named('D42 = "lamp"')


def test_each_step_states_its_own_conditions(tmp_path):
    path = tmp_path / "plan.toml"
    path.write_text(
        'format = 1\nname = "p"\nextends = ["phase-reversal", "block", "speed"]\n'
        "[procedures.phase-reversal]\ngaps_mm = [22, 12]\nspeed_m_s = 0.7\ndrive_v = 6\noffsets_mm = [4]\n"
        "[procedures.block]\ngaps_mm = [11, 27]\nspeeds_m_s = [0.5, 0.9]\n"
        "[procedures.speed]\ntilts_deg = [2]\n"
    )
    words = {each.title: each.description for each in setups.written(load_plan(str(path))).steps}
    assert "Gap: 12, 22 mm. Carriage speed: 0.7 m/s. Carrier: 30 kHz. Drive: 6 V peak." in words["Sweeps"]
    assert "offset +4 mm" in words["Sweeps"] and "Gap" not in words["Line continuity"]
    assert words["Signals at rest, and power cuts"].endswith("Gap: 27 mm.")
    assert words["Injected faults"].endswith("Gap: 11 mm. Carriage speed: 0.9 m/s.")
    assert words["Overspeed"].endswith("Antenna: centred. Its limits hold in every pose.")
    assert [title for title, text in words.items() if "tilt +2°" in title and "tilt +2°" not in text] == []


def test_no_built_in_step_goes_undescribed():
    assert [
        each.title for each in setups.written(load_plan("acceptance")).steps if not each.description
    ] == []
