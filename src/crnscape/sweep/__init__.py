"""Following fixed points from one value of the parameters to the next, and the events between the values."""
