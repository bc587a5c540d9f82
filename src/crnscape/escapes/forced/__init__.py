"""Paths that keep to a clock: under periodic forcing, in a given time, and to the surface of a condition."""
