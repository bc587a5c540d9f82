"""From a reaction network to its switching landscape. The settings are in config/config.yaml and docs/options.md."""

import sys

from crnscape.run import session

RUN = session.begin(workflow)
CONFIG = RUN.config
PYTHON = sys.executable
STEP = session.command(RUN)
SLOTS = session.slots(workflow)
PRODUCTS = ["tables"]  # what `all` publishes in the results folder


include: "workflow/rules/fixed_points.smk"
include: "workflow/rules/escapes.smk"
include: "workflow/rules/extras.smk"
include: "workflow/rules/tables.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/paper.smk"


onstart:
    session.forget_if_forced(workflow, RUN)


rule all:
    default_target: True
    input:
        [RUN.published(product) for product in PRODUCTS],
