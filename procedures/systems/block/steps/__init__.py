"""The steps of `block`, one to a module, and the start from power-up that every capture shares."""

from fixtures.systems.block import Drawing
from fixtures.systems.block.drawing import per_block
from procedures.acquisition.motion import duration_s, fastest
from procedures.acquisition.recorder import Listen, range_for
from procedures.acquisition.session import SETTLE_S, Session
from procedures.framework.track import SystemStep
from procedures.systems.block.settings import Settings, peak_v

_OFF_S = 0.05  # the least time without power before each journey, so that the DUT forgets the last one
START_FRAMES = 8  # allowed for the DUT to start
SETTLE_FRAMES = 4  # allowed for its outputs to settle after a move


class BlockStep(SystemStep[Settings, Drawing]):
    # The DUT has its own transmitters, so the generator is not used.
    requires: tuple[str, ...] = ("digitizer", "encoder", "digital_inputs", "switchboard", "carriage")

    def power_up(self, bench: Session, position_m: float, gap_mm: float) -> None:
        """Start the DUT afresh, with the vehicle at a position that is wholly inside one block."""
        bench.rest()
        here, gap_m = (bench.position_m, bench.gap_m), gap_mm / 1e3
        if duration_s(here, [fastest(here, position_m, gap_m, bench.limits)], bench.limits) < _OFF_S:
            bench.dwell(_OFF_S)
        bench.goto(position_m, gap_m, switch={"power": True})
        bench.dwell(max(0.0, START_FRAMES * self.drawing.radio.frame_s - SETTLE_S))

    def listen(self, *more_hz: float) -> Listen:
        """Every cable and every output. Tone 0 is the vehicle's carrier, and any others follow it."""
        drawing, radio = self.drawing, self.drawing.radio
        signals = dict.fromkeys(per_block("cable", drawing.count), range_for(peak_v(self.settings, drawing)))
        return Listen(signals, (radio.vehicle_hz, *more_hz), radio.baud, self.settings.rate_hz, lines=True)
