"""What a run on a scale model implies for the full-size drawing."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fixtures.files.fixture import Fixture
from procedures.framework.catalog import fixture_from, system_named
from procedures.prediction.link import Conditions
from procedures.prediction.prediction import Case, predict
from reports.record import Measurement, Record

_SAME = 0.01  # of a size; or, for a place along the line, of the wires' spacing
_PLACES = ("start_mm", "end_mm", "crossings_mm", "crossing_mm", "boundaries_mm")
_SHAPES = ("pitch_deg", "variant", "code", "transmitter", "stages", "bits")
_NOT_GEOMETRY = ("wiring", "names", "plate", "feeder", "wire_mm", "interferer", "tolerances")

# A static field has no size of its own. These results are lengths in it, and these are its ratios and counts.
_LENGTHS = (
    *("crossing_error_max_mm", "null_drift_max_mm", "code_position_error_max_mm"),
    *("address_position_error_max_mm", "address_spacing_error_max_mm"),
)
_RATIOS = (
    *("crossing_count_error", "sway_loss_max_db", "level_error_max_db", "plateau_error_max_db"),
    *("address_count_errors", "address_bit_errors", "addresses_missed", "addresses_false"),
    *("address_bit_margin_min", "address_level_error_max_db", "coupling_error_max_db"),
    *("code_margin_after_short_pct", "code_margin_after_long_pct", "code_envelope_low", "code_envelope_high"),
    *("code_level_error_db", "data_level_error_db", "speed_line_level_error_db"),
    *("block_ground_level_error_db", "block_echo_level_error_db"),
)
# The errors against the drawing that add up to the error in a link's level, by the start of the link's name.
_LEVEL_ERRORS: dict[str, dict[str, tuple[str, ...]]] = {
    "phase-reversal": {"": ("line_current_error_db", "plateau_error_max_db")},
    "address": {"": ("address_level_error_max_db",) * 2},  # it bounds the current and the antenna apart
    "point-code": {"code": ("code_level_error_db",), "data": ("data_level_error_db",)},
    "speed": {"crossed": ("speed_antenna_current_error_db", "speed_line_level_error_db")},
    "block": {"echo": ("block_echo_level_error_db",)},
    "three-wire": {"coil": ("coupling_error_max_db",)},
}
_REASONS = (
    (
        ("null_depth", "phase_step", "antenna_phase", "isolation"),
        "It is set by stray coupling and imbalance, which do not keep their ratio to the signal.",
    ),
    (
        ("current", "loss", "loop_gain", "dominance", "transfer_phase"),
        "It follows the line's impedance, loss and delay, which change with size. See the prediction.",
    ),
    (
        ("hysteresis", "_ms", "speed", "lead", "lag", "offset", "depth"),
        "It depends on the electronics' delays and thresholds and on the speed, which do not scale with the line.",
    ),
    (("immunity", "error_bound", "frames_lost"), "It depends on the site's noise and on the signal's level."),
    (("",), "It was found with this unit's electronics, at the bench's levels and speeds."),
)
_ASSUMES = (
    "The full-size unit has this one's errors of build in proportion. The uncertainties are the run's; they leave "
    "out the model, the site's steel and ground, and a build by other methods."
)


class NotComparable(ValueError):
    """The message says why, and what to do."""


class ScaleModel:
    """A stored run, and the drawing in it that `full` is an enlargement of."""

    def __init__(self, record: Record, full: Fixture) -> None:
        self._record, self._system = record, full.system
        if record.outcome not in ("PASS", "FAIL", "INCONCLUSIVE"):
            raise NotComparable(
                f"it ended {record.outcome or 'unfinished'}, so the unit was not judged. Name another"
            )
        table = record.plan.get("procedures", {}).get(full.system)
        if table is None or full.system not in _LEVEL_ERRORS:
            raise NotComparable(f"it has no bench test of `{full.system}` to scale. Name a run that has")
        fields = system_named(full.system).settings.model_fields
        self._settings = {key: each.default for key, each in fields.items() if not each.is_required()} | table
        self._model = fixture_from(self._settings["fixture"], f"run {record.run_id}")
        self.scale = scale_between(self._model, full)
        self._full = full
        self._results = {each.name: each for each in record.measurements if each.procedure == full.system}
        self.gaps_mm = [self.scale * each for each in self._settings.get("gaps_mm", ())]
        self.offsets_mm = sorted(
            {0.0, *(self.scale * each for each in self._settings.get("offsets_mm", ()))}, key=abs
        )
        self.carrier_hz: float | None = self._settings.get("carrier_hz")
        self.drive_v: float | None = self._settings.get("drive_v")

    def implied(self, cases: Sequence[Case], conditions: Conditions) -> dict[str, Any]:
        record, scales, does_not = self._record, [], []
        for name, result in self._results.items():
            if name in _LENGTHS + _RATIOS and result.number is not None:
                scales.append(_scaled(result, self.scale if name in _LENGTHS else 1.0))
            elif name == "level_min_mv" and result.number is not None:
                scales.append(_scaled(result, self._level_ratio(conditions)))
            else:
                why = next(why for words, why in _REASONS if any(word in name for word in words))
                why = "The run has no value for it." if result.value is None else why
                does_not.append({"name": name, "verdict": result.verdict, "why": why})
        return {
            "run_id": record.run_id,
            "serial": record.job.serial,
            "outcome": record.outcome,
            "simulated": record.is_simulated,
            "scale": self.scale,
            "gaps_mm": self.gaps_mm,
            "offsets_mm": self.offsets_mm,
            "assumes": _ASSUMES,
            "scales": scales,
            "levels": list(self._levels(cases)),
            "does_not_scale": does_not,
            "cautions": list(self._cautions(cases)),
        }

    def _level_ratio(self, conditions: Conditions) -> float:
        """The least level at full size over the model's, both as drawn and over the gaps and offsets of the run."""

        def least_mv(drawing: Fixture, shrunk: float, given: Conditions) -> float:
            gaps_mm, offsets_mm = (
                [each / shrunk for each in some] for some in (self.gaps_mm, self.offsets_mm)
            )
            return min(float(c.links[0].judged.min()) for c in predict(drawing, gaps_mm, offsets_mm, given))

        on_bench = Conditions(self.carrier_hz, self.drive_v)
        return least_mv(self._full, 1.0, conditions) / least_mv(self._model, self.scale, on_bench)

    def _covers(self, case: Case) -> bool:
        pairs = (case.gap_mm, self.gaps_mm), (case.offset_mm, self.offsets_mm)
        return all(min(tested) - 1e-6 <= value <= max(tested) + 1e-6 for value, tested in pairs)

    def _levels(self, cases: Sequence[Case]) -> Iterator[dict[str, Any]]:
        """Each link's least level and margin, lowered by the worst error that the run found against its drawing."""
        for start, names in _LEVEL_ERRORS[self._system].items():
            errors = [each for name in names if (each := self._results.get(name)) and each.number is not None]
            if len(errors) < len(names):
                continue
            error_db = sum(abs(each.number or 0.0) for each in errors)
            for case in filter(self._covers, cases):
                for link in (link for link in case.links if link.name.startswith(start)):
                    yield {
                        "link": link.name,
                        "gap_mm": case.gap_mm,
                        "offset_mm": case.offset_mm,
                        "level_min_mv": float(link.judged.min()) * 10 ** (-error_db / 20),
                        "margin_min_db": float(link.margin_db(link.judged).min()) - error_db,
                        "error_db": error_db,
                        "uncertainty_db": sum(each.uncertainty or 0.0 for each in errors),  # they share terms
                    }

    def _cautions(self, cases: Sequence[Case]) -> Iterator[str]:
        record = self._record
        if record.is_simulated:
            yield "The run was simulated: it says nothing about a real unit."
        if record.outcome != "PASS":
            yield f"The run's outcome was {record.outcome}."
        for case in (case for case in cases if not self._covers(case)):
            yield (
                f"A gap of {case.gap_mm:g} mm at an offset of {case.offset_mm:g} mm lies outside what the run tested, "
                "so it implies nothing there."
            )
        if self._model.plate or self._full.plate:
            yield "A plate's effect changes with size and carrier, so lengths and ratios scale only roughly."
        for each in record.not_tested:
            if each.procedure == self._system:
                yield f"Not tested on the model: {each.what}."


def _scaled(result: Measurement, factor: float) -> dict[str, Any]:
    return {
        "name": result.name,
        "unit": result.unit,
        "verdict": result.verdict,
        "measured": result.number,
        "factor": factor,
        "value": factor * (result.number or 0.0),
        "uncertainty": None if result.uncertainty is None else factor * result.uncertainty,
    }


def scale_between(model: Fixture, full: Fixture) -> float:
    """The ratio of two drawings' sizes. Their wire, turns, gains, terminations and zeros may differ, but no shape."""
    small, large = (dict(_geometry(each.model_dump(), "")) for each in (model, full))
    for key in sorted(small.keys() ^ large.keys()):
        raise NotComparable(
            f"it is not the same design: only one of the two drawings has {key}. Name another"
        )
    spacing = next(key for key in small if key.endswith("spacing_mm"))
    zero = next(key for key in small if _is_place(key))
    scale = float(large[spacing] / small[spacing])
    for key, value in small.items():
        if _is_place(key):
            wanted = large[zero] + scale * (value - small[zero])
            same = abs(large[key] - wanted) <= _SAME * large[spacing]
        elif key.endswith("_mm"):
            wanted = scale * value
            same = math.isclose(large[key], wanted, rel_tol=_SAME)
        else:
            wanted, same = value, large[key] == value
        if not same:
            found, wanted = (
                f"{each:.10g}" if isinstance(each, float) else each for each in (large[key], wanted)
            )
            raise NotComparable(
                f"it is not the same design: at 1:{scale:.4g}, as the spacings give, {key} would be {wanted}, "
                f"and the drawing has {found}. Name a run on this drawing's model"
            )
    return scale


def _is_place(key: str) -> bool:
    return key.rpartition(".")[2].partition("[")[0] in _PLACES


def _geometry(table: Mapping[str, Any], within: str) -> Iterator[tuple[str, Any]]:
    """Each size, place and choice of shape in a drawing, by its full key."""
    for key, value in table.items():
        if key in _NOT_GEOMETRY or value is None:
            continue
        if isinstance(value, Mapping):
            yield from _geometry(value, f"{within}{key}.")
        elif key in _PLACES and isinstance(value, tuple):
            yield from ((f"{within}{key}[{number}]", each) for number, each in enumerate(value, 1))
        elif key.endswith("_mm") or key in _SHAPES:
            yield within + key, value
