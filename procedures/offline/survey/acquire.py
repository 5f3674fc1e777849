"""A recording, streamed into the antenna's signal against position. Memory depends on the line, not the time."""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fixtures.files.datafile import InputError
from fixtures.physics.field import Floats
from fixtures.systems.phase_reversal import Drawing
from instruments.dsp import Downconverter
from instruments.recordings.model import Channel, Recording, describe_gaps
from procedures.acquisition.capture import Capture
from procedures.offline import tuning
from procedures.offline.clipping import ClipMeter
from procedures.offline.survey.model import BINS_IN_A_WIDTH, LineModel
from procedures.offline.survey.odometer import (
    BLOCK_SAMPLES,
    Distance,
    Encoder,
    MotionCheck,
    Odometer,
    whole_samples,
)
from procedures.offline.survey.setup import NoVerdict, Setup
from reports.phrases import joined, say

CAPTURE = "survey/pass"

_FEWEST_OUTPUTS = 200  # of the demodulator: about a tenth of a second
_MOST_BINS = 2_000_000
_METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "km": 1e3}
_CLIPPED_IN_A_BLOCK_MAX = 20  # fewer are spikes, which only add to the noise
_REFERENCE_SHARE_MIN = 1e-3  # of the channel's peak; a tone far from the carrier leaks through at 1e-4


class Pass:
    """One recorded pass. Making it raises InputError if the flags do not suit the file; `read` raises NoVerdict."""

    def __init__(self, recording: Recording, drawing: Drawing, setup: Setup) -> None:
        self._setup, self._path, self.warnings = setup, recording.path, list(recording.warnings)
        self._radio = [recording.channel(name) for name in (setup.signal, setup.reference)]
        self._wheel = [recording.channel(name) for name in setup.encoder or (setup.distance or "",)]
        self._check_channels()
        self.rate_hz = self._radio[0].timing.rate_hz or 0.0
        self._samples = min(channel.samples for channel in self._radio)
        self.duration_s = self._samples / self.rate_hz
        self._unit_m = setup.step / 1e3 if setup.step else _METRES.get(self._wheel[0].unit, 0.0)
        if not self._unit_m:
            raise InputError(f"--step: give the millimetres for each unit of channel {setup.distance!r}.")
        self._width_m = LineModel(drawing.at_carrier(setup.carrier), setup.gap / 1e3).width_m
        self._bins = _Bins(drawing, self._width_m / BINS_IN_A_WIDTH)
        self._core = self._downconverter()
        self._check_marks(drawing)

    def _check_channels(self) -> None:
        channels = (*self._radio, *self._wheel)
        if len(set(map(id, channels))) < len(channels):
            raise InputError(
                f"{self._path}: one channel is given twice. Each flag needs a channel of its own."
            )
        for channel in channels:
            if not (channel.timing.rate_hz and channel.samples):
                raise InputError(
                    f"{self._path}: channel {channel.name!r} has no samples, or no rate. Give one with --rate HZ."
                )
        for one, other in (self._radio, (self._wheel[0], self._wheel[-1])):
            rate_hz = one.timing.rate_hz or 0.0
            apart = abs(one.timing.start_s - other.timing.start_s) * rate_hz
            if apart >= 1 or not math.isclose(rate_hz, other.timing.rate_hz or 0.0, rel_tol=1e-9):
                raise InputError(
                    f"{self._path}: channels {one.name!r} and {other.name!r} differ in rate or start. Choose "
                    "channels that were sampled together."
                )

    def _downconverter(self) -> Downconverter:
        """Wide enough for 10 m/s and for a carrier a little off its frequency, but clear of 0 Hz and the image."""
        carrier_hz = self._setup.carrier
        clear_hz = min(carrier_hz, self.rate_hz - 2 * carrier_hz)
        if clear_hz < 200:
            raise InputError(
                f"{self._path}: a carrier of {carrier_hz:g} Hz is too high for {self.rate_hz:.9g} S/s. Record at "
                f"{2.5 * carrier_hz:.9g} S/s or more, or give the true rate with --rate."
            )
        try:
            return Downconverter(self.rate_hz, [carrier_hz], min(max(500, 20 / self._width_m), clear_hz / 4))
        except ValueError as error:
            raise InputError(f"{self._path}: cannot be demodulated: {error}.") from None

    def _check_marks(self, drawing: Drawing) -> None:
        count = len(drawing.line.crossings_mm)
        for mark in self._setup.mark:
            if mark.crossing is not None and not 0 <= mark.crossing < count:
                raise InputError(f"--mark {mark.when}: the drawing's crossings are numbered 1 to {count}.")
            if mark.times_s and mark.times_s[0] > self.duration_s:
                raise InputError(f"--mark {mark.when}: the recording lasts {self.duration_s:g} s.")

    def read(self) -> Capture:
        """The capture's samples are bins of position, in rising order, rather than moments.

        Signal `antenna` is the antenna's phasor over the reference's, and `speed` is in m/s.
        """
        for channel in (*self._radio, *self._wheel):
            if gaps := channel.gaps():
                raise NoVerdict(
                    say(
                        "{describe_gaps} The position after a gap is unknown. Record again.",
                        describe_gaps=describe_gaps(gaps),
                    )
                )
        setup, core, bins = self._setup, self._core, self._bins
        odometer = self._odometer()
        motion, carrier = MotionCheck(core.output_rate_hz, odometer.resolution_m), _Carrier()
        meters = [ClipMeter(channel) for channel in self._radio]
        lead_s = self._radio[0].timing.start_s - self._wheel[0].timing.start_s
        wheel_end_s = min(each.samples / (each.timing.rate_hz or 1) for each in self._wheel) - lead_s
        marks = _MarkReadings(setup)
        outputs = 0
        for first in range(0, self._samples, BLOCK_SAMPLES):
            phasors = core.process(self._block(first, meters))[:, 0]
            index = outputs + np.arange(phasors.shape[1])
            outputs += index.size
            time_s = core.first_output_s + index / core.output_rate_hz
            kept = (index >= core.settling_outputs) & (time_s >= -lead_s) & (time_s <= wheel_end_s)
            if kept.sum() < 2:
                continue
            time_s, (antenna, reference) = time_s[kept], phasors[:, kept].astype(np.complex128)
            position_m = setup.origin / 1e3 + odometer.travel_m(time_s + lead_s)
            motion.check(time_s, position_m)
            carrier.add(time_s, reference)
            marks.add(time_s, position_m)
            bins.add(position_m, np.abs(np.gradient(position_m, time_s)), antenna, reference)
        if outputs < _FEWEST_OUTPUTS:
            raise NoVerdict(
                say(
                    "The recording lasts only {duration_s:.3g} s. Record the whole pass.",
                    duration_s=self.duration_s,
                )
            )
        if not carrier.is_present(meters[1].peak, core):
            raise NoVerdict(
                say(
                    "Channel {name}, the reference, has no steady carrier at {carrier:g} Hz. "
                    "{strongest_carriers} Check --carrier and --reference, and that the line was driven.",
                    name=repr(self._radio[1].name),
                    carrier=setup.carrier,
                    strongest_carriers=self.strongest_carriers(),
                )
            )
        self.warnings += [warning for meter in meters for warning in meter.warnings()]
        position_m, signals = bins.means(self._width_m * core.bandwidth_hz / 2)
        notes = {
            "setup": setup.model_dump(mode="json"),
            "resolution_m": odometer.resolution_m,
            "mark_readings_m": marks.readings_m(),
            "jolts_m": motion.jolts_m,
        }
        return Capture(
            name=CAPTURE,
            notes=notes,
            signals=("antenna", "speed"),
            tones_hz=(setup.carrier,),
            phasors=signals[:, None, :],
            start_s=0.0,
            rate_hz=1.0,
            noise_bandwidth_hz=1.0,
            carriage_m=position_m,
            line_bits=np.empty(0, np.uint8),
            line_numbers={},
            slow_start_s=0.0,
            slow_rate_hz=1.0,
            events=(),
        )

    def _odometer(self) -> Odometer:
        wheel, unit_m = self._wheel, self._unit_m
        odometer = Encoder(wheel[0], wheel[1], unit_m) if self._setup.encoder else Distance(wheel[0], unit_m)
        if odometer.resolution_m > self._width_m / 2:
            raise NoVerdict(
                say(
                    "The position moves in steps of {resolution_mm:.3g} mm, and a reversal at this gap "
                    "needs {width_m:.3g} mm or finer. Check --step and the position's channels.",
                    resolution_mm=odometer.resolution_m * 1000.0,
                    width_m=self._width_m * 500,
                )
            )
        return odometer

    def _block(self, first: int, meters: Sequence[ClipMeter]) -> NDArray[np.float32]:
        rows = []
        for channel, meter in zip(self._radio, meters, strict=True):
            before = meter.clipped
            samples = whole_samples(channel, first, min(first + BLOCK_SAMPLES, self._samples))
            rows.append(meter.measured(samples, first / self.rate_hz, self.rate_hz))
            if meter.clipped - before > _CLIPPED_IN_A_BLOCK_MAX:
                raise NoVerdict(meter.warnings()[0])
            if meter.peak > 1e12:
                raise NoVerdict(
                    say("Channel {name} holds values too large to be a signal.", name=repr(channel.name))
                )
        return np.stack(rows, dtype=np.float32)

    def strongest_carriers(self) -> str:
        def described(channel: Channel) -> str:
            line_hz = tuning.survey(channel, self.rate_hz, 0, self._samples).strongest_hz()
            found = (
                say("no carrier")
                if line_hz is None
                else say("its strongest carrier near {line_hz:.0f} Hz", line_hz=round(line_hz, -1))
            )
            return say("Channel {name} has {found}.", name=repr(channel.name), found=found)

        return joined(map(described, self._radio), " ")


class _Carrier:
    """Tells a carrier within the demodulator's band from noise, and from a tone that leaks in from outside it."""

    _LAG = 8  # outputs this far apart share no noise

    def __init__(self) -> None:
        self._power = self._kept_power = 0.0
        self._turn, self._count = 0j, 0
        self._tail = np.empty(0, complex)

    def _require_no_jump(self, time_s: Floats, reference: NDArray[np.complex128]) -> None:
        """Samples that a recorder drops without a trace leave a jump in the carrier's phase."""
        joined = np.concatenate([self._tail, reference])
        self._tail = joined[-self._LAG :]
        turns = joined[self._LAG :] * joined[: -self._LAG].conj()
        if turns.size < 100 * self._LAG:
            return
        jumps = np.abs(np.angle(turns * turns.sum().conj()))
        is_jump = (jumps > max(0.3, 12 * np.median(jumps))) & (np.abs(turns) > np.median(np.abs(turns)) / 2)
        if is_jump.any():
            raise NoVerdict(
                say(
                    "The carrier's phase jumps at {time_s:.4f} s. The recorder dropped samples there, and "
                    "the travel during them is lost. Record the pass again.",
                    time_s=time_s[is_jump.argmax() - turns.size],
                )
            )

    def add(self, time_s: Floats, reference: NDArray[np.complex128]) -> None:
        self._require_no_jump(time_s, reference)
        self._count += reference.size
        self._power += np.vdot(reference, reference).real
        self._kept_power += abs(np.vdot(reference[: -self._LAG], reference[self._LAG :]))
        self._turn += complex(np.vdot(reference[:-1], reference[1:]))

    def is_present(self, peak: float, core: Downconverter) -> bool:
        off_hz = abs(np.angle(self._turn)) / (2 * np.pi) * core.output_rate_hz
        is_strong = self._power > self._count * (_REFERENCE_SHARE_MIN * peak) ** 2
        return bool(is_strong and self._kept_power > 0.9 * self._power and off_hz < core.bandwidth_hz)


class _MarkReadings:
    """The least and the greatest position that the wheel gave, within the time of each mark that has one."""

    def __init__(self, setup: Setup) -> None:
        self._times_s = [mark.times_s for mark in setup.mark]
        self._seen_m: list[list[float]] = [[] for _ in setup.mark]
        self._last = 0.0, setup.origin / 1e3

    def add(self, time_s: Floats, position_m: Floats) -> None:
        time_s, position_m = np.append(self._last[0], time_s), np.append(self._last[1], position_m)
        self._last = time_s[-1], position_m[-1]
        for span_s, seen_m in zip(self._times_s, self._seen_m, strict=True):
            if span_s and span_s[0] <= time_s[-1] and span_s[1] >= time_s[0]:
                within_m = np.interp(np.clip(time_s, *span_s), time_s, position_m)
                seen_m += [float(within_m.min()), float(within_m.max())]

    def readings_m(self) -> list[list[float]]:
        return [[min(seen_m), max(seen_m)] if seen_m else [] for seen_m in self._seen_m]


class _Bins:
    """Sums by position, weighted by the reference's power. A stop or a second visit only adds to a bin."""

    def __init__(self, drawing: Drawing, bin_m: float) -> None:
        line, self._bin_m = drawing.line, bin_m
        start_m, end_m = ((mm - drawing.antenna.ahead_mm) / 1e3 for mm in (line.start_mm, line.end_mm))
        spare_m = 0.06 * (end_m - start_m) + 100 * bin_m  # for a worn wheel
        self._line_m, self._first_m = (start_m, end_m), start_m - spare_m
        count = int((end_m - start_m + 2 * spare_m) / bin_m)
        if count > _MOST_BINS:
            raise InputError(
                f"--gap: reversals this sharp need {count:,} points along this line, and a survey holds "
                f"{_MOST_BINS:,}. Check the gap and the drawing's sizes, or draw the line in sections."
            )
        self._sums = np.zeros((7, count))
        self._reach_m = [math.inf, -math.inf]

    def add(
        self,
        position_m: Floats,
        speed: Floats,
        antenna: NDArray[np.complex128],
        reference: NDArray[np.complex128],
    ) -> None:
        self._reach_m = [min(self._reach_m[0], position_m.min()), max(self._reach_m[1], position_m.max())]
        index = np.floor((position_m - self._first_m) / self._bin_m)
        if not (inside := (index >= 0) & (index < self._sums.shape[1])).any():
            return
        low, weight, product = int(index[inside].min()), np.abs(reference) ** 2, antenna * reference.conj()
        bins = index[inside].astype(np.intp) - low
        terms = weight, weight * position_m, weight * speed, product.real, product.imag, np.abs(antenna) ** 2
        for row, term in zip(self._sums, (*terms, weight**2), strict=True):
            added = np.bincount(bins, term[inside])
            row[low : low + added.size] += added

    def means(self, speed_max_m_s: float) -> tuple[Floats, NDArray[np.complex64]]:
        """Each visited bin's position, and [the antenna over the reference, the speed] there."""
        sums = self._sums[:, self._sums[0] > 0]
        position_m, speed, real, imaginary, power, reference_power = sums[1:] / sums[0]
        on_line = (position_m > self._line_m[0]) & (position_m < self._line_m[1])
        if on_line.sum() < 4 * BINS_IN_A_WIDTH:
            raise NoVerdict(
                say(
                    "The pass ran between {reach_mm:.0f} and {reach_mm2:.0f} mm, which covers almost none "
                    "of the line. Check --origin, --step and the order of the encoder's channels.",
                    reach_mm=self._reach_m[0] * 1000.0,
                    reach_mm2=self._reach_m[1] * 1000.0,
                )
            )
        ratio = real + 1j * imaginary
        spread = np.sqrt(np.maximum(power - np.abs(ratio) ** 2, 0))

        def first(faulty: NDArray[np.bool_]) -> str:
            """The first such place on the line, or "" if there is none."""
            return (
                f"{position_m[(faulty & on_line).argmax()] * 1e3:.0f} mm" if (faulty & on_line).any() else ""
            )

        if place := first(reference_power < 0.1 * np.median(reference_power[on_line])):
            problem = say(
                "The reference fades near {place}. Check that --signal and --reference are not swapped, "
                "and that the line was driven throughout.",
                place=place,
            )
        elif place := first(speed > speed_max_m_s):
            problem = say(
                "The speed near {place} is over the {speed_max_m_s:.3g} m/s that this gap and rate allow. "
                "Check --step, or drive more slowly.",
                place=place,
                speed_max_m_s=speed_max_m_s,
            )
        elif place := first(spread > max(0.35 * np.percentile(np.abs(ratio), 90), 4 * np.median(spread))):
            problem = say(
                "The signal near {place} changed while the position did not. The encoder lost counts there, "
                "its wheel slipped while backing up, or the antenna was disturbed. Record the pass again.",
                place=place,
            )
        if place:
            raise NoVerdict(problem)
        return position_m, np.array([ratio, speed], dtype=np.complex64)
