"""What the workflow needs around the numerics. Each part imports only those below it.

engine    what the Snakefile and the command ask of Python, and all contact with Snakemake
launch    how a rule's shell command comes to run its step
steps     what each rule runs
jobs      what the steps share: batches, crash-proof work, stored networks and rows
folder    the results folder: its layout, its lock, the store, and publishing
settings  the config
"""
