"""The figures of the paper, drawn from the tables of its studies. Nothing here solves anything."""
