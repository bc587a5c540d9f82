"""Figures, drawn from tables. A `draw_*` function draws on an Axes, a page fills a figure, and `gallery` lists them."""
