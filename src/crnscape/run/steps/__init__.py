"""What each rule runs. A step takes the run, the rule's `params`, and the words of its shell command.

Each has a module to itself, so that a job imports only what it needs: importing takes longer than most jobs' work.
"""
