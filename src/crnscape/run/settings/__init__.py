"""What a run is asked to do: from config files, flags and tables of scenarios to one checked `Config`."""
