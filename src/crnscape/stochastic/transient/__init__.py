"""What happens by when: time courses, first passage to a condition, and the fate of the initial values."""
