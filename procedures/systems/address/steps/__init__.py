"""The steps of `address`, one to a module."""
