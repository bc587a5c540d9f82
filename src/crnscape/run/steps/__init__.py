"""What each rule runs. A step takes the run, the rule's `params`, and the words of its shell command.

Each has a module to itself, so that a job on a cluster imports only what it needs.
"""
