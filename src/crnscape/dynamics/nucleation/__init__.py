"""Stable states and critical nuclei of lattices and large networks, whose fixed points are too many to list."""
