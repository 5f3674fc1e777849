"""Judging an installed line from one recorded pass.

`acquire` streams the recording into one capture: the antenna's signal against position. `system` evaluates that
capture as a step, so a stored survey replays like any other run.
"""
