"""What the workflow needs around the numerics: its config, its files and its jobs."""
