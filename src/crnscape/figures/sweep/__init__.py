"""The figures that a sweep adds. `pages.py` says which of them it gets."""
