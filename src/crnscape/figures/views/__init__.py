"""The tables, arranged for drawing and for the summary. Nothing here needs matplotlib."""
