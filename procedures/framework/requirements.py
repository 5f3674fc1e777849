"""Whether a bench can run a plan. This is asked before anything is energised."""

from collections.abc import Callable, Collection, Iterator

from fixtures.files.datafile import InputError
from procedures.acquisition.bench import LOOPBACK_RELAY, Bench
from procedures.acquisition.equaliser import exceeds
from procedures.framework.plan import Plan, Procedure


def check_roles(plan: Plan, filled: Collection[str], advice: Callable[[str], str]) -> None:
    """Refuse a plan that requires a role that is not `filled`. `advice` says how to get one."""
    first = {role: planned for planned in reversed(plan.steps) for role in planned.step.requires}
    problems = [
        f"{plan.source}: step `{planned.step.title}` requires `{role}`, which this bench lacks. {advice(role)}"
        for role, planned in sorted(first.items())
        if role not in filled
    ]
    if problems:
        raise InputError("\n".join(problems))


def check_requirements(plan: Plan, bench: Bench) -> None:
    problems = [
        f"{plan.source}: procedures.{planned.name}: needs {problem}."
        for planned in plan.procedures
        for problem in _shortfalls(planned, bench)
    ]
    if problems:
        raise InputError("\n".join([*problems, "Or use a bench that can do this."]))


def _why_not_in_sections(planned: Procedure, reach_m: tuple[float, float]) -> str | None:
    """A clause for the refusal of a line that is out of reach, or None if it can be tested in sections."""
    if planned.requirements.in_sections is None:
        return ", and this system cannot be tested in sections: it is judged on unbroken passes"
    why = planned.requirements.in_sections(reach_m)
    return f", and the line cannot be tested in sections: {why}" if why else None


def _shortfalls(planned: Procedure, bench: Bench) -> Iterator[str]:
    needs = planned.requirements

    def change(need: str) -> str:
        return f". Change {needs.set_by[need]}" if need in needs.set_by else ""

    def beyond(need: str, what: str, most: float, owner: str, has: float, unit: str) -> Iterator[str]:
        if most > has * (1 + 1e-9):
            yield f"{what} of {most:,.8g} {unit}, but {owner} reaches {has:,.8g}{change(need)}"

    if "carriage" in bench:
        reach = bench.carriage.limits
        for need, what, wanted, there in (
            ("position_m", "positions", needs.position_m, reach.position_m),
            ("gap_m", "gaps", needs.gap_m, reach.gap_m),
        ):
            if any(wanted) and (wanted[0] < there[0] - 1e-9 or wanted[1] > there[1] + 1e-9):
                why = _why_not_in_sections(planned, there) if need == "position_m" else ""
                if why is None:
                    continue
                yield (
                    f"{what} from {wanted[0] * 1e3:g} to {wanted[1] * 1e3:g} mm, but the carriage is held to "
                    f"{there[0] * 1e3:g} to {there[1] * 1e3:g} mm{why}{change(need)}"
                )
        offsets_mm = planned.envelope.offsets_mm
        if offsets_mm and reach.offset_m:
            low_mm, high_mm = (end * 1e3 for end in reach.offset_m)
            if min(offsets_mm) < low_mm - 1e-6 or max(offsets_mm) > high_mm + 1e-6:
                yield (
                    f"offsets from {min(offsets_mm):g} to {max(offsets_mm):g} mm, but the carriage is held to "
                    f"{low_mm:g} to {high_mm:g} mm. Change offsets_mm"
                )
        yield from beyond("speed_m_s", "a speed", needs.speed_m_s, "the carriage", reach.speed_max_m_s, "m/s")
    if "digitizer" in bench:
        yield from beyond(
            "rate_hz", "a sample rate", needs.rate_hz, "the DAQ", bench.digitizer.rate_max_hz, "S/s"
        )
    if "generator" in bench:
        can, generator = bench.generator.capabilities, f"the {bench.generator.identity.model}"
        highest_hz = max(needs.carriers_hz, default=0)
        yield from beyond("carriers_hz", "a carrier", highest_hz, generator, can.frequency_max_hz, "Hz")
        yield from beyond(
            "amplitude_v", "a drive", needs.amplitude_v, generator, can.amplitude_max_v, "V peak"
        )
        if needs.arbitrary_points > can.arbitrary_points_max:
            yield f"an arbitrary waveform of {needs.arbitrary_points:,} points, but {generator} " + (
                f"holds {can.arbitrary_points_max:,}{change('arbitrary_points')}"
                if can.arbitrary_points_max
                else "takes none. Put one that does in the bench file's generator.address: a Rigol must be on LAN"
            )
        elif needs.equalised_v and exceeds(peak_v := needs.equalised_v(can.arbitrary_points_max), can):
            length = needs.set_by.get("arbitrary_points", "shorten the waveform")
            yield (
                f"at least {peak_v:.2f} V peak to make up for the filter of {generator}, which reaches "
                f"{can.amplitude_max_v:g}{change('amplitude_v')}, or {length}"
            )
        if needs.sums_channels and not can.sums_channels:
            yield f"two channels summed at one output, which {generator} cannot do{change('sums_channels')}"
    if "switchboard" in bench:
        relays = set(planned.fixture.wiring.relays.values())
        if "generator" in bench and "digitizer" in bench:
            relays.add(LOOPBACK_RELAY)
        if missing := relays - set(bench.switchboard.relays):
            yield (
                f"relays {', '.join(map(str, sorted(missing)))}, which the bench file's [switchboard] does not "
                "wire. Add them to its `coils` and `contacts`, or change the fixture's [wiring.relays]"
            )
