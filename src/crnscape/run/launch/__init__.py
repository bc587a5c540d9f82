"""How a rule's shell command comes to run its step.

Importing the libraries takes longer than most jobs' work. So where jobs run on the machine that started the workflow,
a server imports them once, and forks a process for each job. Anywhere else a job imports them for itself.
"""
