"""Measurements of accuracy and speed: `uv run python -m benchmarks`. docs/accuracy-and-speed.md holds the results."""
