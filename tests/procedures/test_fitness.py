"""A bench that cannot run a plan says which setting to change."""

import re
from contextlib import nullcontext
from types import SimpleNamespace as Stub

import pytest

from fixtures.files.datafile import InputError
from instruments.roles import CarriageLimits, GeneratorCapabilities
from procedures.acquisition.bench import Bench
from procedures.framework.plan import load_plan
from procedures.framework.requirements import check_requirements
from procedures.metrology.accuracy import BenchAccuracy

FEEBLE = Bench(
    {
        "carriage": Stub(limits=CarriageLimits((0.0, 0.01), (0.001, 0.002), 0.01, 1, 1, 1)),
        "generator": Stub(
            capabilities=GeneratorCapabilities(10.0, 0.01, False, 8, 10.0), identity=Stub(model="X")
        ),
        "digitizer": Stub(rate_max_hz=10.0),
        "switchboard": Stub(relays=()),
    },
    BenchAccuracy(),
)


def test_every_shortfall_of_every_system_names_keys_that_exist():
    plan = load_plan("acceptance")
    with pytest.raises(InputError) as refusal:
        check_requirements(plan, FEEBLE)
    assert len(plan.procedures) == 6
    for planned in plan.procedures:
        lines = [line for line in str(refusal.value).splitlines() if f"procedures.{planned.name}:" in line]
        assert len(lines) >= 6
        keys = f"{planned.system.settings.model_fields} {planned.fixture.model_dump()}"
        for line in lines:
            advice = re.search(r"\. (Change|Add) (.*)", line)
            assert advice, line
            assert all(f"'{key}'" in keys for key in re.findall(r"\w+_\w+", advice[2])), line


@pytest.mark.parametrize(
    ("drive_v", "m", "memory", "refused"),
    [(5, 4, 1_000_000, True), (4, 4, 1_000_000, False), (5, 2, 1_000_000, False), (5, 4, 4_000_000, False)],
)
def test_a_drive_that_leaves_no_headroom_for_the_filter_is_refused(tmp_path, drive_v, m, memory, refused):
    settings = f'drive_v = {drive_v}\nplayed_km_h = [5, 40]\nsetups = [{{ arrangement = "a", m = {m} }}]\n'
    head = 'format = 1\nname = "p"\nextends = "speed"\n[procedures.speed]\n'
    (tmp_path / "plan.toml").write_text(head + settings, encoding="utf-8")
    able = GeneratorCapabilities(30e6, 10.0, True, memory, 250e6)
    bench = Bench({"generator": Stub(capabilities=able, identity=Stub(model="X"))}, BenchAccuracy())
    with pytest.raises(InputError, match="Change drive_v, or played_km_h") if refused else nullcontext():
        check_requirements(load_plan(str(tmp_path / "plan.toml")), bench)
