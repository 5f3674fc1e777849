"""The tones that a DUT makes with its loops closed, and its own outputs, against time."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fixtures.physics.field import Floats
from fixtures.systems.three_wire.drawing import GROUND_OUTPUTS, TONES
from instruments.errors import RigError
from procedures.acquisition.capture import Capture
from procedures.acquisition.recorder import Listen, range_for
from procedures.decoders.tones import Segment, find_overlaps, segment_tones
from procedures.metrology import terms
from procedures.metrology.accuracy import BenchAccuracy, rectangular
from procedures.metrology.budget import type_a, type_b
from procedures.metrology.measurement import MeasuredValue, no_value
from procedures.systems.three_wire.settings import BREAKS, Config
from procedures.systems.three_wire.wording import SILENCE, at_times, listed
from reports.phrases import joined, say

ENDS = ("ground", "vehicle")
Flags = NDArray[np.bool_]

_BOUNCE_MAX_S = 0.01  # between two edges of one bouncing contact
_CONTACT_SKEW_MS = 0.5  # between a relay's auxiliary contact and its main one


def listen(config: Config, signals: Iterable[str] = ("ground",)) -> Listen:
    """Every tone on these amplifiers' outputs, and the clocked lines."""
    levels = config.drawing.levels
    ranges = dict.fromkeys(signals, range_for(2 * levels.limit_v + levels.absent_limit_v))
    tones_hz = tuple(config.drawing.tones_hz.values())
    return Listen(ranges, tones_hz, config.bandwidth_hz, config.rate_hz, lines=True)


@dataclass(frozen=True)
class ToneTimeline:
    """One amplifier's output in a capture. A tone counts as sounding above half its amplifier's limit.

    `Flags` are arrays with one boolean for each of `time_s`, the times of the clocked lines' samples.
    """

    config: Config
    capture: Capture
    signal: str = "ground"

    @cached_property
    def levels_v(self) -> Floats:
        """[tone, output], at the capture's own times."""
        return np.asarray(np.abs(self.capture.phasors[self.capture.signals.index(self.signal)]), np.float64)

    @cached_property
    def _thresholds_v(self) -> Floats:
        levels = self.config.drawing.levels
        return np.array([(levels.absent_limit_v if tone == "fa" else levels.limit_v) / 2 for tone in TONES])

    @cached_property
    def segments(self) -> list[Segment]:
        return segment_tones(self.capture.time_s, self.levels_v, TONES, thresholds_v=self._thresholds_v)

    @cached_property
    def _stretches(self) -> list[tuple[tuple[str, ...], float, float]]:
        overlaps = find_overlaps(self.capture.time_s, self.levels_v, TONES, thresholds_v=self._thresholds_v)
        stretches: list[tuple[tuple[str, ...], float, float]] = [
            (o.tones, o.start_s, o.end_s) for o in overlaps
        ]
        return stretches + [((s.tone or SILENCE,), s.start_s, s.end_s) for s in self.segments]

    def tones(self, start_s: float, end_s: float) -> set[str]:
        """Every tone that lasted between these times, and `SILENCE` if there was any."""
        return {
            tone
            for tones, began, ended in self._stretches
            if began < end_s and ended > start_s
            for tone in tones
        }

    @property
    def time_s(self) -> Floats:
        return self.capture.slow_time_s

    def between(self, start_s: float, end_s: float) -> Flags:
        return (self.time_s >= start_s) & (self.time_s < end_s)

    @cached_property
    def sounding(self) -> Mapping[str, Flags]:
        """For each tone, when it is above its threshold. Unlike `tones`, this includes the briefest blips."""
        return {
            tone: np.interp(self.time_s, self.capture.time_s, level_v) > threshold_v
            for tone, level_v, threshold_v in zip(TONES, self.levels_v, self._thresholds_v, strict=True)
        }

    @property
    def stirring(self) -> Flags:
        """When any tone is above a hundredth of its threshold: still dying away, or on its way up."""
        shares = (self.levels_v / self._thresholds_v[:, None]).max(axis=0)
        return np.asarray(np.interp(self.time_s, self.capture.time_s, shares) > 0.01)

    @cached_property
    def reported(self) -> Mapping[str, Flags]:
        """The ground station's output for each tone."""
        return {tone: self.capture.line(output) for tone, output in GROUND_OUTPUTS.items()}

    def shows_any(self, tones: Iterable[str]) -> Flags:
        """When any of these sounds, or is reported."""
        return np.asarray(np.any([self.sounding[tone] | self.reported[tone] for tone in tones], axis=0))

    def shows_only(self, tone: str) -> Flags:
        """When this tone, or `SILENCE`, is all that sounds and all that is reported."""
        others = self.shows_any(each for each in TONES if each != tone)
        return ~others if tone == SILENCE else ~others & self.sounding[tone] & self.reported[tone]

    def outputs(self, start_s: float, end_s: float) -> set[str]:
        """The ground station's outputs that were high between these times, with " at times" if not throughout."""
        during = self.between(start_s, end_s)
        return {
            GROUND_OUTPUTS[tone] if high[during].all() else at_times(GROUND_OUTPUTS[tone])
            for tone, high in self.reported.items()
            if high[during].any()
        }

    def strays(self, tone: str) -> set[str]:
        """The tones and outputs, other than `tone` and absent, that showed however briefly. None should."""
        others = [each for each in TONES if each not in (tone, "fa")]
        timeline = {at_times(each) for each in others if self.sounding[each].any()}
        return timeline | {at_times(GROUND_OUTPUTS[each]) for each in others if self.reported[each].any()}

    def vehicle_outputs(self, label: str) -> set[str]:
        """The vehicle's outputs that were high when they were read, at the last event with this label."""
        inputs = next(event["inputs"] for event in reversed(self.capture.events) if event["label"] == label)
        return {name for name, high in inputs.items() if high}

    def last_s(self, flags: Flags, start_s: float, end_s: float) -> float | None:
        """When a condition ended for good: the last time from `start_s` to `end_s` at which `flags` is true.

        Returns `start_s` if the condition never held, and None if it still holds at `end_s`.
        """
        during = self.between(start_s, end_s)
        if flags[during][-1]:
            return None
        return float(self.time_s[during & flags].max(initial=start_s))

    def contacts_s(self, *, rising: bool, count: int) -> Floats:
        """When the relays' auxiliary contacts closed (rising) or opened. Raises RigError unless `count` times."""
        edges_s = self.capture.edges_s("contact", rising=rising)
        changes_s = np.sort(np.append(edges_s, self.capture.edges_s("contact", rising=not rising)))
        edges_s = np.intersect1d(edges_s, changes_s[np.diff(changes_s, prepend=-1.0) > _BOUNCE_MAX_S])
        if edges_s.size != count:
            raise RigError(
                say(
                    "The relays' auxiliary contacts {which} {size} times in capture `{name}`, not "
                    "{count}. Check the clocked line `contact`.",
                    which=say("closed") if rising else say("opened"),
                    size=edges_s.size,
                    name=self.capture.name,
                    count=count,
                )
            )
        return edges_s

    def bounce_ms(self, tone: str, start_s: float, end_s: float) -> terms.Budget:
        """What a bouncing relay does to the time in which this tone takes over. It is empty for a clean relay.

        Each edge of a contact rings the tone's resonator, and the tone grows from that. n edges add with unknown
        phases, so the logarithm of the sum is above one edge's by (ln n − γ)/2, give or take π/√24. The time
        for each neper of growth is read from the capture.
        """
        changes_s = self.time_s[1:][np.diff(self.capture.line("contact"))]
        bursts = np.split(changes_s, np.flatnonzero(np.diff(changes_s) > _BOUNCE_MAX_S) + 1)
        if (edges := max(map(len, bursts))) < 2:
            return {}
        neper_s = self.neper_s(tone, start_s, end_s)
        nepers = math.hypot((math.log(edges) - np.euler_gamma) / 2, math.pi / math.sqrt(24))
        standard_s = math.hypot(nepers * neper_s, rectangular(max(map(np.ptp, bursts))))
        source = say("the edges seen on the relays' contacts, and the tone's measured rate of growth")
        return {say("relay bounce"): type_b(1e3 * standard_s, source)}

    def neper_s(self, tone: str, start_s: float, end_s: float) -> float:
        """The time for each neper of a tone that grows between these times, while it is still small."""
        if tone == SILENCE:
            return 0.0
        during, index = self._during(start_s, end_s), TONES.index(tone)
        share = self.levels_v[index, during] / self._thresholds_v[index]
        return int(np.count_nonzero((share > 0.02) & (share < 0.2))) / self.capture.rate_hz / math.log(10)

    def inhibited_until_s(self, start_s: float, end_s: float) -> float:
        """The last of these times at which the ground's other tones were strong enough to stop the absent loop."""
        during = self._during(start_s, end_s)
        inhibits = np.linalg.norm(self.levels_v[:-1, during], axis=0) > self.config.drawing.levels.inhibit_v
        return float(self.capture.time_s[during][inhibits].max(initial=start_s))

    def _filter(self, per_s: float) -> terms.Budget:
        source = say("the demodulator's response time, rectangular")
        return {say("filter"): type_b(rectangular(per_s / self.capture.noise_bandwidth_hz), source)}

    def duration(self, start_s: float, end_s: float | None, where: str, otherwise: str) -> MeasuredValue:
        """The time between two events in ms. If `end_s` is None there is no value, and `otherwise` says why."""
        if end_s is None:
            return no_value(joined([where, otherwise], ": "))
        budget = terms.switching_ms(self.capture.slow_rate_hz, _CONTACT_SKEW_MS) | self._filter(1e3)
        return MeasuredValue(1e3 * abs(end_s - start_s), budget, where)

    def depth(self, at_s: float, accuracy: BenchAccuracy, where: str) -> MeasuredValue:
        """How far into the section the vehicle was at `at_s`, in millimetres."""
        capture, per_s = self.capture, 1e3 * self.config.settings.speed_m_s
        position_m = np.interp([at_s], self.time_s, capture.carriage_m)
        budget = self._filter(per_s) | terms.line_sampling(capture.slow_rate_hz, per_s)
        budget |= terms.position_mm(accuracy, float(position_m[0]) - capture.zero_m)
        return MeasuredValue(
            1e3 * float(self.config.depth_m(position_m)[0]), budget, where, float(position_m[0])
        )

    def _during(self, start_s: float, end_s: float) -> Flags:
        return (self.capture.time_s >= start_s) & (self.capture.time_s < end_s)

    def _extreme(self, standard: float, count: int) -> terms.Budget:
        """The noise in the most extreme of `count` outputs. Of n that are independent, it reaches √(2 ln n) σ."""
        independent = terms.independent_samples(count, self.capture)
        reach = math.sqrt(2 * math.log(independent + 1))
        source = say("the scatter of this run's samples, and how far the most extreme of them strays")
        return {say("noise peaks"): type_a(standard * max(1.0, reach / 2), independent - 1, source)}

    def level(
        self,
        tone: str,
        start_s: float,
        end_s: float,
        accuracy: BenchAccuracy,
        where: str,
        referred: Callable[[Floats, Floats], Floats] | None = None,
    ) -> MeasuredValue:
        """The tone's lowest level between these times, in volts, once `referred` from levels and positions."""
        during = self._during(start_s, end_s)
        levels_v = self.levels_v[TONES.index(tone), during]
        if referred:
            levels_v = referred(levels_v, self.capture.position_m[during])
        lowest = int(np.argmin(levels_v))
        level_v = float(levels_v[lowest])
        budget = self._extreme(float(np.std(np.diff(levels_v))), levels_v.size) | terms.gain(
            accuracy, level_v
        )
        return MeasuredValue(level_v, budget, where, float(self.capture.position_m[during][lowest]))

    def loudest(self, start_s: float, end_s: float, accuracy: BenchAccuracy, where: str) -> MeasuredValue:
        """The highest level of any tone between these times, as a percentage of its threshold."""
        shares = self.levels_v[:, self._during(start_s, end_s)] / self._thresholds_v[:, None]
        share = 100 * shares[np.argmax(shares.max(axis=1))]
        # In true silence this is a peak of the rig's own noise. The size of noise scatters by 0.655 of its σ,
        # and the worst of a run's silences is reported, so the peak is one of all their samples.
        silences = 8 * sum(BREAKS[name].tone == SILENCE for name in self.config.settings.breaks)
        budget = self._extreme(float(share.std()) / 0.655, share.size * silences)
        return MeasuredValue(float(share.max()), budget | terms.gain(accuracy, float(share.max())), where)

    def frequency_error(
        self, tone: str, start_s: float, end_s: float, accuracy: BenchAccuracy, where: str
    ) -> MeasuredValue:
        """How far the tone's mean frequency is from the drawing's."""
        if (heard := self.tones(start_s, end_s)) != {tone}:
            return no_value(say("{where}: heard {tones}", where=where, tones=listed(heard)))
        during = self._during(start_s, end_s)
        time_s = self.capture.time_s[during]
        turns = np.unwrap(np.angle(self.capture.phasor(self.signal, TONES.index(tone))[during])) / (2 * np.pi)
        line = np.polyfit(time_s, turns, 1)
        wander_hz = float(np.std(turns - np.polyval(line, time_s)) / np.std(time_s))
        dof = terms.independent_samples(time_s.size, self.capture) - 2
        budget: terms.Budget = {
            say("wander"): type_a(wander_hz, dof, say("the phase's departure from a straight line"))
        }
        budget |= terms.timebase(accuracy, self.config.drawing.tones_hz[tone])
        return MeasuredValue(abs(float(line[0])), budget, where)
