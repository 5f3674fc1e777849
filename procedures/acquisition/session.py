"""The bench as a procedure sees it: signals by their names in the fixture, positions on the track."""

import json
import threading
import time
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

from fixtures.files.fixture import Fixture, Wiring
from fixtures.physics.pose import CENTRED, Pose
from instruments.errors import Cancelled, RigError
from instruments.roles import ROLES, CarriageLimits, MeterRequest, Move, SidewaysCarriage, Waveform
from procedures.acquisition.bench import LOOPBACK_RELAY, Bench
from procedures.acquisition.capture import Capture
from procedures.acquisition.events import Operator, RunObserver
from procedures.acquisition.motion import duration_s, fastest
from procedures.acquisition.recorder import Listen, Recorder
from procedures.metrology import readings
from procedures.metrology.measurement import MeasurementSpec
from reports.fixture_words import fixture_name
from reports.phrases import joined, say

SETTLE_S = 0.05  # for the carriage to stop ringing
_CHECK_EVERY_S = 1.0  # while the carriage is waited for
_PARK_M = 0.02  # short of where homing ends


def bare_fixture(name: str, channels: Iterable[int]) -> Fixture:
    """For a bench with nothing mounted: each signal is named after its analog input, as `ai0`."""
    wiring = Wiring.model_construct(analog={f"ai{number}": number for number in channels})
    return Fixture.model_construct(format=1, system="", name=name, wiring=wiring)


class Session:
    """A step's access to the bench.

    Every method raises Cancelled once the run is aborted, and RigError if the rig fails.
    """

    def __init__(
        self,
        bench: Bench,
        observer: RunObserver,
        operator: Operator,
        abort: threading.Event,
        save: Callable[[Capture], None],
    ) -> None:
        self.bench, self.observer = bench, observer
        self._whole = bench  # during a step, `bench` has only the roles that the step requires
        self._hands_near = False  # the operator has been asked something since the carriage last moved
        self._meter_across: str | None = None  # where the operator has put the meter's leads
        self._operator, self._abort, self._save = operator, abort, save
        self.fixture = bare_fixture(say("No fixture"), range(8))
        self.readings: dict[str, Any] = {}  # the values that the step under way has given to `keep`
        self.homed = False
        self.raw_folder: Path | None = None  # where raw samples go, if anywhere
        self.position_m = self.gap_m = self.zero_m = 0.0  # zero_m is where the encoder reads zero
        self.motion_s = 0.0  # spent moving, settling and listening, on the bench's own clock
        self.waiting_s = 0.0  # spent waiting for the operator
        self._energised: dict[str, bool] = {}
        self._prefix = ""  # of the names of captures and readings
        self._shifted_mm = 0.0  # by the carriage's sideways axis
        self._by_hand = CENTRED  # what the operator has set
        self._slid_m = 0.0  # the drawing's position that lies at the track's zero, as the operator was told

    @property
    def limits(self) -> CarriageLimits:
        return self.bench.carriage.limits

    def instrument(self, role: str) -> Any:
        """The instrument that fills one of the step's roles, such as a role of your own."""
        self.check_abort()
        return self.bench[role]

    def begin_step(self, title: str, requires: Collection[str]) -> None:
        self.bench = self._whole.for_step(title, requires)

    def end_step(self) -> None:
        self.bench = self._whole
        self.rest()
        self._return_meter_leads()

    def check_abort(self) -> None:
        if self._abort.is_set():
            raise Cancelled

    def ask(self, question: str, choices: Sequence[str] = ()) -> str:
        self.check_abort()
        began, self._hands_near = time.monotonic(), True
        answer = self._operator.ask(question, choices)
        self.waiting_s += time.monotonic() - began
        return answer

    def withdraw_question(self) -> None:
        """Take back a question that another thread is asking. Its `ask` then raises Cancelled."""
        if withdraw := getattr(self._operator, "withdraw", None):
            withdraw()

    def keep(self, name: str, value: Any) -> None:
        """Store a single reading, for `evaluate` to find in `data.readings`: a number, text, or lists of them."""
        name = self._prefix + name
        if name in self.readings:
            raise ValueError(f"two readings are named `{name}`")
        self.readings[name] = json.loads(
            json.dumps(value, allow_nan=False, default=lambda each: each.tolist())
        )

    @contextmanager
    def naming(self, prefix: str) -> Iterator[None]:
        """Put `prefix` before the name of each capture and reading that the block takes."""
        self._prefix = prefix
        try:
            yield
        finally:
            self._prefix = ""

    @contextmanager
    def unrecorded(self) -> Iterator[None]:
        """The block's captures are about the rig and not the unit, so they are neither shown nor kept."""
        before = self.observer, self._save, self.raw_folder
        self.observer, self._save, self.raw_folder = RunObserver(), lambda _: None, None
        try:
            yield
        finally:
            self.observer, self._save, self.raw_folder = before

    def measure(
        self, spec: MeasurementSpec, across: str, *, frequency_hz: float = 1e3, ask: bool = True
    ) -> None:
        """Read the meter, for `evaluate` to find with `data.measured(spec)`. The generator is switched off first.

        The unit of `spec` chooses between resistance and inductance. `across` names a part of the DUT, such as
        "line". The operator is asked to put the leads there, unless `ask` is False because they are wired.
        """
        meter, (quantity, _) = self.instrument("meter"), readings.unit_of(spec)
        if "generator" in self._whole:
            self._whole.generator.off()
        if getattr(meter, "is_typed", False):  # its own question says where the leads go
            self._meter_across = across if ask and not self._whole.changer else None
        elif self._whole.changer is not None:
            self._whole.changer.connect_meter(across)
        elif ask and across != self._meter_across:
            self.ask(
                say("Unplug “{across}” from the bench, and connect the meter across it.", across=across),
                ("Ready",),
            )
            self._meter_across = across
        reading = meter.read(MeterRequest(quantity, frequency_hz, across, self.ask))
        where = say("across {across}", across=across) + say(
            " at {frequency_hz:g} Hz", frequency_hz=frequency_hz
        ) * (quantity == "inductance")
        self.keep(spec.name, readings.stored(reading, quantity, where))

    def _return_meter_leads(self) -> None:
        """Leads left on the DUT would load it, and the next drive could harm the meter."""
        if self._meter_across is not None and any(
            r in self._whole for r in ("generator", "digitizer", "carriage")
        ):
            self.ask(
                say("Take the meter's leads off, connect the unit to the bench again, and stand clear."),
                ("Ready",),
            )
        self._meter_across = None

    def home(self) -> None:
        self.check_abort()
        with self._checking_generator():
            self.bench.carriage.home()
        self.bench.carriage.wait(SETTLE_S)
        if "encoder" in self._whole:
            self._whole.encoder.zero_encoder()
        self.position_m, self.gap_m = self.bench.carriage.where()
        self.zero_m, self.homed = self.position_m, True
        self.observer.carriage(self.position_m, self.gap_m)

    def park(self) -> None:
        """Leave the carriage near home, since homing from afar is slow. The gap is opened first.

        It stays put if the operator may have hands on the fixture, and would not expect it to move.
        """
        if self.homed and not self._hands_near:
            self.goto(self.position_m, self.limits.gap_m[1])
            self.goto(max(self.position_m, self.zero_m - _PARK_M), self.gap_m)

    def mount(self, fixture: Fixture, *, ask: bool) -> None:
        """Have a fixture put on the bench. Unless `ask`, a real bench is taken to hold it already."""
        if self.bench.changer is not None:
            self.bench.changer.mount(fixture)
        elif ask:
            if self.homed:
                self.goto(self.position_m, self.limits.gap_m[1])
            self.ask(
                say(
                    "Mount and connect “{name}”, then stand clear of the carriage.",
                    name=fixture_name(fixture.name),
                ),
                ("Ready",),
            )
        self.fixture = fixture
        self.observer.mounted(fixture)

    def set_pose(self, pose: Pose) -> None:
        """Set the antennas' offset, by the carriage if it can, and have the operator set the rest."""
        self.check_abort()
        carriage, before = cast(SidewaysCarriage, self._whole.carriage), self._by_hand
        has_axis = carriage.limits.offset_m is not None
        by_hand = replace(pose, offset_mm=0.0) if has_axis else pose
        if by_hand != before:
            self._clear_for_hands()
            if self._whole.changer is not None:
                self._whole.changer.set_pose(by_hand)
            else:
                self.ask(self._setting_request(by_hand, before), ("Ready",))
            self._by_hand = by_hand
        if has_axis and pose.offset_mm != self._shifted_mm:
            if not self.homed:
                with self._whole_bench():
                    self.home()
            carriage.shift(pose.offset_mm / 1e3)
            self._shifted_mm = pose.offset_mm
            self.dwell(SETTLE_S)

    def _setting_request(self, pose: Pose, before: Pose) -> str:
        allowed = self._whole.tolerances
        offset = say(
            "Set the antennas {offset_mm:+g} mm sideways from their drawn place, to within {within:g} mm.",
            offset_mm=pose.offset_mm,
            within=allowed.set_offset_mm,
        )
        tilt = say(
            "Tilt each antenna {tilt_deg:+g}° from its drawn angle, about its centre, to within {within:g}°.",
            tilt_deg=pose.tilt_deg,
            within=allowed.set_tilt_deg,
        )
        parts = [offset if pose.offset_mm else say("Centre the antennas again.")] * (
            pose.offset_mm != before.offset_mm
        )
        parts += [tilt if pose.tilt_deg else say("Level the antennas again.")] * (
            pose.tilt_deg != before.tilt_deg
        )
        return joined([*parts, say("Then stand clear of the carriage.")], " ")

    def slide(self, to_m: float, within_m: float = 0.0) -> None:
        """Have the line slid along until this position of its drawing is near the track's zero.

        Positions are then those of the drawing, but for the operator's error. Slide it back to 0 afterwards.
        """
        if to_m == self._slid_m:
            return
        self._clear_for_hands()
        if self._whole.changer is not None:
            self._whole.changer.slide(to_m, within_m)
        elif to_m:
            request = say(
                "Slide the line {by_mm:.0f} mm towards its fed end, to {to_mm:.0f} ± {within_mm:.0f} mm from its "
                "datum. Keep it connected, flat and centred. Then stand clear of the carriage.",
                by_mm=(to_m - self._slid_m) * 1e3,
                to_mm=to_m * 1e3,
                within_mm=within_m * 1e3,
            )
            self.ask(request, ("Ready",))
        else:
            self.ask(say("Slide the line back to its datum. Then stand clear of the carriage."), ("Ready",))
        self.position_m += to_m - self._slid_m
        self.zero_m += to_m - self._slid_m
        self._slid_m = to_m

    def _clear_for_hands(self) -> None:
        """Outputs off, and the antennas lifted."""
        self.rest()
        if self.homed:
            with self._whole_bench():
                self.goto(self.position_m, self.limits.gap_m[1])

    @contextmanager
    def _whole_bench(self) -> Iterator[None]:
        """A pose may have to be set for a step that does not itself require the carriage."""
        narrowed, self.bench = self.bench, self._whole
        try:
            yield
        finally:
            self.bench = narrowed

    def play(self, first: Waveform | None, second: Waveform | None = None, *, summed: bool = False) -> None:
        self.check_abort()
        self._return_meter_leads()
        self.bench.generator.play(first, second, summed=summed)

    def hear_generator(self, waveform: Waveform, listen: Listen, seconds: float) -> Capture:
        """Listen to output 1 through the loop-back, and leave the generator off.

        The capture says nothing about the unit, so it is neither shown nor kept.
        """
        aside = Session(
            replace(self.bench, amplifiers={}), RunObserver(), self._operator, self._abort, lambda _: None
        )
        aside.fixture = self.fixture
        self.silence()
        self.bench.switchboard.switch({LOOPBACK_RELAY: True})
        self.play(waveform)
        with aside.capture("loop-back", listen) as recorder:
            recorder.wait(seconds)
        self.silence()
        self.bench.switchboard.switch({LOOPBACK_RELAY: False})
        self.motion_s += aside.motion_s
        return recorder.capture

    def silence(self) -> None:
        self.bench.generator.off()

    def switch(self, relays: Mapping[str, bool]) -> None:
        """Energise or release the fixture's relays together, and confirm them by their contacts."""
        self.check_abort()
        self.bench.switchboard.switch({self.fixture.wiring.relays[name]: on for name, on in relays.items()})
        self._energised.update(relays)
        self.observer.relays(dict(self._energised))

    def inputs(self) -> dict[str, bool]:
        """The fixture's static inputs now."""
        levels = self.bench.switchboard.inputs()
        return {name: levels[number] for name, number in self.fixture.wiring.static.items()}

    def rest(self) -> None:
        """Outputs off and relays released."""
        for role, instrument in self._whole.instruments.items():
            if role == "generator" or (role not in ROLES and hasattr(instrument, "off")):
                instrument.off()
        if "switchboard" in self._whole:
            self._whole.switchboard.release_all()
        self._energised.clear()
        self.observer.relays({})

    def dwell(self, seconds: float) -> None:
        self.check_abort()
        if "carriage" in self._whole and self.homed:
            with self._checking_generator():
                self._whole.carriage.wait(seconds)
        elif self._whole.changer is not None:
            self._whole.changer.wait(seconds)
        elif self._abort.wait(seconds):
            raise Cancelled
        self.motion_s += seconds

    def _confirm_generator(self) -> None:
        if "generator" in self._whole:
            self._whole.generator.confirm_outputs()

    @contextmanager
    def _checking_generator(self) -> Iterator[None]:
        """Break off a wait for the carriage if the generator fails meanwhile.

        A carriage is silent until its move ends, so a bench that hung would go unnoticed for that long.
        """
        done, checking = threading.Event(), threading.Lock()
        failures: list[RigError] = []

        def check() -> None:
            while not failures and not done.wait(_CHECK_EVERY_S):
                with checking:
                    try:
                        if not done.is_set():
                            self._confirm_generator()
                    except RigError as error:
                        failures.append(error)
            if failures:
                with suppress(RigError):  # closing the bench tries again, and reports
                    self._whole.carriage.stop()

        threading.Thread(target=check, name="generator check", daemon=True).start()
        try:
            yield
        finally:
            done.set()
            with checking:
                if failures:
                    raise failures[0]

    def goto(self, position_m: float, gap_m: float, *, switch: Mapping[str, bool] | None = None) -> None:
        """Move there as fast as the carriage can, and settle. `switch` sets relays as soon as it has stopped."""
        self.check_abort()
        if (position_m, gap_m) != (self.position_m, self.gap_m):
            moves = [fastest((self.position_m, self.gap_m), position_m, gap_m, self.limits)]
            self.motion_s += self.start(moves)
            if switch:
                self.dwell(0.0)
                self.switch(switch)
            self.dwell(SETTLE_S)
            encoder = self._whole.instruments.get("encoder")
            self.arrived(moves[-1], self.zero_m + encoder.travel_m() if encoder else None)
        elif switch:
            self.switch(switch)
            self.dwell(SETTLE_S)

    def start(self, moves: Sequence[Move]) -> float:
        """Set the carriage going. Returns about how long it will take."""
        self.bench.carriage.start(
            [replace(m, position_m=m.position_m - self._slid_m) for m in moves] if self._slid_m else moves
        )
        self._hands_near = False
        return duration_s((self.position_m, self.gap_m), moves, self.limits)

    def arrived(self, move: Move, encoder_m: float | None) -> None:
        """Note the end of a move, and raise if the encoder, where there is one, disagrees with the motor."""
        self.position_m, self.gap_m = move.position_m, move.gap_m
        self.observer.carriage(self.position_m, self.gap_m)
        if (
            encoder_m is not None
            and abs(encoder_m - move.position_m) * 1e3 > self.bench.tolerances.following_mm
        ):
            raise RigError(
                say(
                    "The encoder reads {encoder_mm:.2f} mm where the carriage was sent to "
                    "{position_mm:.2f} mm. The encoder is slipping, reversed or unplugged, or the motor "
                    "lost steps. Check the encoder's head and cable, the belt, and `encoder_step_um` in "
                    "the bench file.",
                    encoder_mm=encoder_m * 1000.0,
                    position_mm=move.position_m * 1000.0,
                )
            )

    @contextmanager
    def capture(self, name: str, listen: Listen, **notes: Any) -> Iterator[Recorder]:
        """Stream and demodulate while the block runs. The capture is kept only if the block ends cleanly.

        `name` is unique in the procedure, and `notes` are JSON values for `evaluate`. Afterwards the
        recorder's `capture` holds the result.
        """
        self.check_abort()
        self._return_meter_leads()
        with ExitStack() as stack:
            recorder = Recorder(self, self._prefix + name, listen, stack)
            yield recorder
            recorder.finish(notes)
        self._confirm_generator()  # or a tripped output or a turned knob would be blamed on the unit
        self._save(recorder.capture)
