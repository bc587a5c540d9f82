"""fixed_points."""
