"""Escapes of large sparse systems, at a cost in proportion to the species. docs/large-systems.md has the method."""
