"""The figures of one network. `pages.py` says which of them it gets."""
