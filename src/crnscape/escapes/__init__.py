"""One path of least action, from its two ends to a verified result."""
