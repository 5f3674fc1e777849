"""What the sweeps of `phase-reversal` measure."""

from procedures.metrology.measurement import Limit, count_spec, least_spec, most_spec, size_spec
from reports.phrases import say

COUNT = count_spec("crossing_count_error", say("Reversals missing or extra"))
ERROR = size_spec("crossing_error_max_mm", say("Crossing position against the drawing"), "mm")
DRIFT = size_spec("null_drift_max_mm", say("Drift of a null with the gap"), "mm")
HYSTERESIS = size_spec("hysteresis_max_mm", say("Hysteresis between directions"), "mm")
STEP = size_spec("phase_step_error_max_deg", say("Phase step against 180°"), "°")
DEPTH = least_spec("null_depth_min_db", say("Null depth"), "dB")
LEVEL = size_spec("level_error_max_db", say("Level beside the crossings against the drawing"), "dB")
PLATEAU = size_spec("plateau_error_max_db", say("Level between the crossings against the drawing"), "dB")
PHASE = size_spec("antenna_phase_error_deg", say("Antenna phase against the drawing"), "°")
LEAST = least_spec("level_min_mv", say("Least level between the crossings"), "mV", since=2, optional=True)
# Unless the plan says otherwise, sway may take half the level.
SWAY = most_spec(
    "sway_loss_max_db", say("Loss of level with sway"), "dB", Limit(high=6.0), since=2, optional=True
)
ALL = (COUNT, ERROR, DRIFT, HYSTERESIS, STEP, DEPTH, LEVEL, PLATEAU, PHASE, LEAST, SWAY)
