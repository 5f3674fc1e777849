"""Evaluating many stored runs again, locally or on a cluster."""
