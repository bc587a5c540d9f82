from crnscape.pipeline.config import CASES, ESCAPE, METHOD, READING, WANTED
from crnscape.results import RECORD, SUMMARY
from crnscape.run.engine.session import Session
from crnscape.run.folder import REPORT, certain_tables, possible_tables

SESSION = Session(workflow, config, checkpoints)
CONFIG = SESSION.config  # checked, with every default filled in
OUT = SESSION.out  # the results folder
WORK = SESSION.work  # within it, the files that pass between the jobs of this run
SLOTS = SESSION.slots  # how many jobs can run at once. As a param, a change of cores would run a plan again.
TABLES = [OUT / name for name in certain_tables(CONFIG)]

settings = SESSION.settings  # settings("solver", "seed") gives those keys of the config to a rule's params
planned = SESSION.planned  # planned(CHECKPOINT, JOBS, PATTERN) is an input with a file for each job that it plans


def step(arguments):
    """The shell command of a step in `crnscape/run/jobs/`, from "NAME ARGUMENT ...". It reads the rule's settings."""
    return SESSION.command + " " + arguments + " <<< {params.settings:q} 2> {log:q}"


def minutes(first):
    """A cluster's time limit, which grows with each retry."""
    return lambda wildcards, attempt: first * attempt**2


def megabytes(first):
    return lambda wildcards, attempt: first * attempt
