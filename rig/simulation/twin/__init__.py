"""Joins the instrument emulators to the physics of a unit, on a virtual clock."""
