"""Limits with reasons: what good units give, and the limits that follow."""
