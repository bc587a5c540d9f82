"""The kinds of end that a path can have."""
