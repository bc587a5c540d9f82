"""Figures, drawn from tables. Each `draw_*` function draws on an Axes, and `catalogue` composes those of a run."""
