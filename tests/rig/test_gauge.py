import json

import numpy as np
import pytest

from rig.qualification.gauge import components
from tests.plans import QUICK

# The worked example of the AIAG's Measurement Systems Analysis, 4th edition: ten parts, three appraisers, three trials.
AIAG = [
    [0.29, 0.41, 0.64, 0.08, 0.25, 0.07, 0.04, -0.11, -0.15],
    [-0.56, -0.68, -0.58, -0.47, -1.22, -0.68, -1.38, -1.13, -0.96],
    [1.34, 1.17, 1.27, 1.19, 0.94, 1.34, 0.88, 1.09, 0.67],
    [0.47, 0.50, 0.64, 0.01, 1.03, 0.20, 0.14, 0.20, 0.11],
    [-0.80, -0.92, -0.84, -0.56, -1.20, -1.28, -1.46, -1.07, -1.45],
    [0.02, -0.11, -0.21, -0.20, 0.22, 0.06, -0.29, -0.67, -0.49],
    [0.59, 0.75, 0.66, 0.47, 0.55, 0.83, 0.02, 0.01, 0.21],
    [-0.31, -0.20, -0.17, -0.63, 0.08, -0.34, -0.46, -0.56, -0.49],
    [2.26, 1.99, 2.01, 1.80, 2.12, 2.19, 1.77, 1.45, 1.87],
    [-1.36, -1.25, -1.31, -1.68, -1.62, -1.50, -1.49, -1.77, -2.16],
]


def test_the_published_example_gives_its_published_deviations():
    found = components(np.reshape(AIAG, (10, 3, 3)))
    figures = found.repeatability, found.reproducibility, found.gauge, found.parts
    assert figures == pytest.approx((0.199933, 0.226838, 0.302373, 1.042327), abs=3e-6)


def test_an_operator_who_errs_only_on_some_parts_counts_as_reproducibility():
    rng = np.random.default_rng(1)
    found = components(
        rng.normal(0, 2, (200, 1, 1)) + rng.normal(0, 0.5, (200, 4, 1)) + rng.normal(0, 0.1, (200, 4, 3))
    )
    assert (found.parts, found.reproducibility, found.repeatability) == pytest.approx((2, 0.5, 0.1), rel=0.1)


def test_an_emulated_study_meets_the_rigs_errors_anew_at_each_mounting(looprig, tmp_path):
    (plan := tmp_path / "quick.toml").write_text(QUICK, encoding="utf-8")
    status, out, _ = looprig("qualify", plan, "--parts", "A,B", "--operators", "X,Y", "--jobs", 1, "--json")
    found = {each["name"]: each for each in json.loads(out)["gauge"]}
    assert (status, found["crossing_count_error"]["gauge"]) == (0, 0)
    assert 0.02 < found["line_current_error_db"]["repeatability"] < 0.15  # the generator is within ±0.1 dB


def test_the_matrix_shows_which_step_catches_each_defect_and_names_one_that_escapes(looprig, tmp_path):
    (plan := tmp_path / "quick.toml").write_text(QUICK, encoding="utf-8")
    status, out, _ = looprig("qualify", plan, "--matrix", "--jobs", 1, "--json")
    result = json.loads(out)
    steps = {each["defect"]: each["steps"] for each in result["matrix"]}
    assert steps["open-line"] == {"line-continuity": ["line_current_error_db"], "sweeps": None}
    assert steps["crossing-shift"]["line-continuity"] == []
    assert "crossing_error_max_mm" in steps["crossing-shift"]["sweeps"]
    assert (status, "tilted-coil" in result["reasons"][0]) == (1, True)  # one gap cannot show a tilt
