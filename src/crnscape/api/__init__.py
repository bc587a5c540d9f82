"""The Python interface: what the command does, in one process."""
