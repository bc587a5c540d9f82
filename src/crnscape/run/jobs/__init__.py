"""What the steps share: batches of tasks, working through one, and the networks and rows that jobs pass on."""
