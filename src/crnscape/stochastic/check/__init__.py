"""The default check of every asymptotic time, by the master equation or by sampling at sizes where those are cheap."""
