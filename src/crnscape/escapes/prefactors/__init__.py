"""The factor in front of an escape's rate."""
