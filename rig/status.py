"""Exit statuses, which scripts and factory systems depend on."""

STATUS = {"PASS": 0, "FAIL": 1, "ERROR": 3, "INCONCLUSIVE": 4, "ABORTED": 130}
BAD_INPUT = 2
