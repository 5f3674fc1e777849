"""An engineer's own control of the bench. It excludes runs, and always ends with the bench made safe."""

import logging
import queue
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import Any

from fixtures.files.datafile import InputError
from instruments.errors import Cancelled, RigError
from instruments.roles import Sine
from procedures.acquisition.events import RunObserver
from procedures.acquisition.session import Session
from procedures.framework import self_test
from procedures.framework.background import in_background
from procedures.framework.plan import Plan
from procedures.framework.step import TRACK_ROLES
from reports.phrases import joined, say
from rig.bench.connection import taken
from rig.run.clock import Today
from rig.run.runner import Unattended
from rig.simulation.emulation import Emulation
from rig.station import views
from rig.station.bench import StationBench
from rig.station.errors import Refused
from rig.station.feed import Feed
from rig.station.spectrum import spectrum

UNSEEN_S = 10.0  # since the engineer's page was last heard from
IDLE_S = 300.0  # since the engineer last did anything
STALE_S = 1.5  # a spectrum older than this is taken off the screen
_LOOK_S = 0.2
_HOMING, _MOVING, _PROVING = say("Homing"), say("Moving"), say("Running the self-test")
_LOG = logging.getLogger(__name__)


class Manual:
    """One spell of control, on its own thread. It does one thing at a time, and only Off may interrupt."""

    def __init__(self, engineer: str, plan: Plan, bench: StationBench, feed: Feed, today: Today) -> None:
        if not plan.procedures:
            raise Refused(say("Plan {name} uses no fixture. Choose another.", name=plan.name))
        self.engineer, self._plan, self._bench, self._feed = engineer, plan, bench, feed
        self._today = today
        self._abort = threading.Event()
        self._orders: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._showing = threading.RLock()
        self._generator = threading.Lock()  # keeps the tone shown in step with the tone played
        self._heard = self._used = self._sampled = time.monotonic()
        self._why = say("Control was released.")
        self._session: Session
        self._state: dict[str, Any] = {
            "engineer": engineer,
            "doing": say("Connecting"),
            "homed": False,
            "tone": None,
            "listening": None,  # the spectrum's input, range in V and span in Hz
        }
        self.ended = threading.Event()
        bench.take(
            self,
            say(
                "{engineer} has manual control of the bench. Release it on the Bench page, or press Stop.",
                engineer=engineer,
            ),
        )
        feed.publish(manual=self._state)
        threading.Thread(target=self._hold, name="manual").start()
        threading.Thread(target=self._watch, name="manual watchdog", daemon=True).start()

    def stop(self) -> None:
        self._abort.set()
        self._orders.put(None)

    def present(self) -> None:
        self._heard = time.monotonic()

    def home(self) -> None:
        self._order(_HOMING, self._home)

    def move(self, position_mm: float | None, gap_mm: float | None, *, relative: bool) -> None:
        def move() -> None:
            session = self._session
            target_m = []
            for what, asked, now_m, (low, high) in (
                (say("position"), position_mm, session.position_m, session.limits.position_m),
                (say("gap"), gap_mm, session.gap_m, session.limits.gap_m),
            ):
                target_m.append(now_m if asked is None else round(asked / 1e3 + relative * now_m, 9))
                if not low <= target_m[-1] <= high:
                    raise InputError(
                        say(
                            "The {what} must stay from {low:g} to {high:g} mm.",
                            what=what,
                            low=low * 1e3,
                            high=high * 1e3,
                        )
                    )
            session.goto(*target_m)

        if not self._state["homed"]:
            raise Refused(say("Home the carriage first."), 409)
        self._order(_MOVING, move)

    def switch(self, relay: int, energised: bool) -> None:
        def switch() -> None:
            board = self._session.bench.switchboard
            if relay not in board.relays:
                raise InputError(say("This bench has no relay {relay}.", relay=relay))
            board.switch({relay: energised})

        self._order(say("Switching"), switch)

    def play(self, frequency_hz: float, amplitude_v: float) -> None:
        def play() -> None:
            can = self._session.bench.generator.capabilities
            if frequency_hz > can.frequency_max_hz or not 1e-3 <= amplitude_v <= can.amplitude_max_v:
                raise InputError(
                    say(
                        "The generator gives 0.001 to {amplitude_max_v:g} V peak, up to {frequency_max_hz:g} kHz.",
                        amplitude_max_v=can.amplitude_max_v,
                        frequency_max_hz=can.frequency_max_hz / 1e3,
                    )
                )
            with self._generator:
                self._session.play(Sine(frequency_hz, amplitude_v))
                self._show(tone=[frequency_hz, amplitude_v])

        self._order(say("Setting the generator"), play)

    def off(self) -> None:
        """Switch the generator off. This is never refused, and does not wait for a move to end."""
        with self._showing:
            if self._state["doing"] == _PROVING:
                self.stop()  # the self-test would switch it on again
            elif self._state["doing"] in (_HOMING, _MOVING):
                in_background("outputs off", self._silence_or_stop)
            else:
                self._show(doing=self._state["doing"] or say("Switching off"))
                self._orders.put(self._silence)

    def _silence(self) -> None:
        with self._generator:
            self._session.silence()
            self._show(tone=None)

    def _silence_or_stop(self) -> None:
        try:
            self._silence()
        except RigError as error:
            self._why = say("Control ended because the generator failed. {error}", error=error)
            self.stop()

    def listen(self, channel: int, range_v: float, span_hz: float) -> None:
        self._used = time.monotonic()
        self._show(listening=[channel, range_v, span_hz])

    def mount(self, procedure: str) -> None:
        self._order(say("Changing the fixture"), lambda: self._mount(procedure))

    def prove(self) -> None:
        def prove() -> None:
            self._session.rest()
            self._show(tone=None)
            results = self_test.SelfTest([(p.fixture, p.requirements) for p in self._plan.procedures]).prove(
                self._session
            )
            self._bench.proved(results)
            self._show(homed=True)
            try:
                self_test.refuse_failures(results)
            except RigError as error:
                raise InputError(str(error)) from None
            self._show(note=say("The rig passed its self-test."))

        self._order(_PROVING, prove)

    def _order(self, doing: str, work: Callable[[], None]) -> None:
        with self._showing:
            if self._abort.is_set() or self._state["doing"]:
                raise Refused(say("The bench is still busy with the last command."), 409)
            self._show(doing=doing, problem="", note="")
        self._heard = self._used = time.monotonic()
        self._orders.put(work)

    def _obey(self, work: Callable[[], None]) -> None:
        try:
            work()
        except InputError as error:
            self._show(problem=str(error))
        self._read_back()
        self._used = time.monotonic()
        self._show(doing="")

    def _watch(self) -> None:
        """On a thread of its own, so that it also ends a move."""
        while not self._abort.wait(_LOOK_S):
            now = time.monotonic()
            if now - self._sampled > STALE_S:
                self._feed.publish(spectrum=None)
            if now - self._heard > UNSEEN_S:
                self._why = say("Control ended because the engineer's page was closed or hidden.")
            elif now - self._used > IDLE_S:
                self._why = say("Control ended after {count:g} minutes without a command.", count=IDLE_S / 60)
            else:
                continue
            self.stop()

    def _hold(self) -> None:
        problems: list[str] = []
        troubles: list[str] = []
        connection = None
        try:
            with ExitStack() as stack:
                config = self._bench.setup()
                in_process = isinstance(config, Emulation)
                if isinstance(config, Emulation):
                    from rig.simulation.emulated_bench import EmulatedBench

                    config = stack.enter_context(EmulatedBench(config, self._plan.systems)).config
                # Registered first, so that the bench is closed with word of the error that ended control.
                stack.callback(lambda: troubles.extend(connection.close()) if connection else None)
                alarm, data = self._bench.unsafe, self._bench.data
                connection = opened = stack.enter_context(
                    taken(config, self._abort, alarm, roles=TRACK_ROLES, data=data, in_process=in_process)
                )
                self._bench.seen(
                    opened.instruments, opened.problems + self._today.judge(opened.objections), TRACK_ROLES
                )
                if any(each.emulated for each in opened.instruments):
                    self._feed.publish(emulated=True)
                self._session = Session(
                    opened.bench, RunObserver(), Unattended(), self._abort, lambda _: None
                )
                self._serve()
        except Cancelled:
            pass
        except (RigError, InputError) as error:
            problems += views.lines_of(str(error))
        except Exception as error:
            _LOG.error("manual control failed", exc_info=error)
            problems.append(
                say("looprig itself failed ({kind}: {error}).", kind=type(error).__name__, error=error)
            )
        finally:
            with self._showing:  # no order is shown after this
                self._abort.set()
            if problems or troubles:
                self._bench.seen(
                    connection.instruments if connection else (), problems + troubles, TRACK_ROLES
                )
            safe = say("The outputs are off, the carriage is stopped and the relays are released.")
            text = joined(problems + troubles, "\n") or joined((self._why, safe), " ")
            with self._showing:
                self.ended.set()
            self._bench.let_go(
                manual=None,
                spectrum=None,
                manual_ended={"text": text, "bad": bool(problems or troubles)},
            )

    def _serve(self) -> None:
        self._show(fixtures=[each.name for each in self._plan.procedures])
        self._obey(lambda: self._mount(self._plan.procedures[0].name))
        while not self._abort.is_set():
            with suppress(queue.Empty):
                if (order := self._orders.get(timeout=_LOOK_S)) is not None:
                    self._obey(order)
            if self._state["listening"] and not self._abort.is_set():
                latest = spectrum(self._session.bench.digitizer, *self._state["listening"])
                self._sampled = time.monotonic()
                self._feed.publish(spectrum=latest)
                self._read_back()

    def _home(self) -> None:
        self._session.home()
        self._show(homed=True)

    def _mount(self, procedure: str) -> None:
        planned = next((each for each in self._plan.procedures if each.name == procedure), None)
        if planned is None:
            raise InputError(
                say("Plan {name} has no procedure {procedure!r}.", name=self._plan.name, procedure=procedure)
            )
        self._session.rest()
        self._session.mount(planned.fixture, ask=False)
        wiring = planned.fixture.wiring
        self._show(
            fixture=procedure,
            listening=[next(iter(wiring.analog.values())), 10.0, 250e3],
            tone=None,
            track=views.track(planned.fixture),
            carrier_hz=next(iter(planned.requirements.carriers_hz), 30e3),
            wiring=wiring.model_dump(),
        )

    def _read_back(self) -> None:
        session, board = self._session, self._session.bench.switchboard
        place = {"position_mm": round(session.position_m * 1e3, 2), "gap_mm": round(session.gap_m * 1e3, 2)}
        self._show(
            carriage=place if self._state["homed"] else None,
            contacts=list(board.contacts().items()),
            inputs=board.inputs(),
        )

    def _show(self, **changes: Any) -> None:
        with self._showing:
            self._state = self._state | changes
            if not self.ended.is_set():
                self._feed.publish(manual=self._state)
