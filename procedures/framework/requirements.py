"""Whether a bench can run a plan. This is asked before anything is energised."""

from collections.abc import Iterator

from fixtures.files.datafile import InputError
from procedures.acquisition.bench import LOOPBACK_RELAY, Bench
from procedures.framework.plan import Plan, Procedure


def check_requirements(plan: Plan, bench: Bench) -> None:
    problems = [
        f"{plan.source}: procedures.{planned.name}: needs {problem}."
        for planned in plan.procedures
        for problem in _shortfalls(planned, bench)
    ]
    if problems:
        raise InputError("\n".join([*problems, "Or use a bench that can do this."]))


def _shortfalls(planned: Procedure, bench: Bench) -> Iterator[str]:
    needs, reach, can = planned.requirements, bench.carriage.limits, bench.generator.capabilities
    generator = f"the {bench.generator.identity.model}"

    def change(need: str) -> str:
        return f". Change {needs.set_by[need]}" if need in needs.set_by else ""

    for need, what, wanted, there in (
        ("position_m", "positions", needs.position_m, reach.position_m),
        ("gap_m", "gaps", needs.gap_m, reach.gap_m),
    ):
        if wanted[0] < there[0] - 1e-9 or wanted[1] > there[1] + 1e-9:
            yield (
                f"{what} from {wanted[0] * 1e3:g} to {wanted[1] * 1e3:g} mm, but the carriage is held to "
                f"{there[0] * 1e3:g} to {there[1] * 1e3:g} mm{change(need)}"
            )
    for need, what, most, owner, has, unit in (
        ("speed_m_s", "a speed", needs.speed_m_s, "the carriage", reach.speed_max_m_s, "m/s"),
        ("rate_hz", "a sample rate", needs.rate_hz, "the DAQ", bench.daq.rate_max_hz, "S/s"),
        (
            "carriers_hz",
            "a carrier",
            max(needs.carriers_hz, default=0),
            generator,
            can.frequency_max_hz,
            "Hz",
        ),
        ("amplitude_v", "a drive", needs.amplitude_v, generator, can.amplitude_max_v, "V peak"),
    ):
        if most > has * (1 + 1e-9):
            yield f"{what} of {most:,.8g} {unit}, but {owner} reaches {has:,.8g}{change(need)}"
    if needs.arbitrary_points > can.arbitrary_points_max:
        yield f"an arbitrary waveform of {needs.arbitrary_points:,} points, but {generator} " + (
            f"holds {can.arbitrary_points_max:,}{change('arbitrary_points')}"
            if can.arbitrary_points_max
            else "takes none. Put one that does in the bench file's generator.address: a Rigol must be on LAN"
        )
    if needs.sums_channels and not can.sums_channels:
        yield f"two channels summed at one output, which {generator} cannot do{change('sums_channels')}"
    missing = {LOOPBACK_RELAY, *planned.fixture.wiring.relays.values()} - set(bench.switchboard.relays)
    if missing:
        yield (
            f"relays {', '.join(map(str, sorted(missing)))}, which the bench file's [switchboard] does not wire. "
            "Add them to its `coils` and `contacts`, or change the fixture's [wiring.relays]"
        )
