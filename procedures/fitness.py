"""Whether a bench can run a plan. This is asked before anything is energised."""

from collections.abc import Iterator

from fixtures.datafile import InputError
from procedures.bench import LOOPBACK_RELAY, Bench
from procedures.plan import Plan, Planned


def check_fitness(plan: Plan, bench: Bench) -> None:
    problems = [
        f"{plan.source}: procedures.{planned.name}: needs {problem}."
        for planned in plan.procedures
        for problem in _shortfalls(planned, bench)
    ]
    if problems:
        raise InputError(
            "\n".join([*problems, "Change the plan or its fixture, or use a bench that can do this."])
        )


def _shortfalls(planned: Planned, bench: Bench) -> Iterator[str]:
    needs, reach, can = planned.needs, bench.carriage.limits, bench.generator.abilities
    generator = f"the {bench.generator.identity.model}"
    for what, wanted, there in (
        ("positions", needs.position_m, reach.position_m),
        ("gaps (gaps_mm)", needs.gap_m, reach.gap_m),
    ):
        if wanted[0] < there[0] - 1e-9 or wanted[1] > there[1] + 1e-9:
            yield (
                f"{what} from {wanted[0] * 1e3:g} to {wanted[1] * 1e3:g} mm, but the carriage is held to "
                f"{there[0] * 1e3:g} to {there[1] * 1e3:g} mm"
            )
    for what, most, owner, has, unit in (
        ("a speed", needs.speed_m_s, "the carriage", reach.speed_max_m_s, "m/s"),
        ("a sample rate", needs.rate_hz, "the DAQ", bench.daq.rate_max_hz, "S/s"),
        ("a carrier", max(needs.carriers_hz, default=0), generator, can.frequency_max_hz, "Hz"),
        ("a drive", needs.amplitude_v, generator, can.amplitude_max_v, "V peak"),
        ("an arbitrary waveform", needs.arbitrary_points, generator, can.arbitrary_points_max, "points"),
    ):
        if most > has * (1 + 1e-9):
            yield f"{what} of {most:g} {unit}, but {owner} reaches {has:g}"
    if needs.sums_channels and not can.sums_channels:
        yield f"two channels summed at one output, which {generator} cannot do"
    missing = {LOOPBACK_RELAY, *planned.fixture.wiring.relays.values()} - set(bench.switchboard.relays)
    if missing:
        yield f"relays {', '.join(map(str, sorted(missing)))}, which the bench file's [switchboard] does not wire"
