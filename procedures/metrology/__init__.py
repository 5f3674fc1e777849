"""Measured values, their uncertainty, and the verdicts that limits give them."""
