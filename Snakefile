"""From a reaction network to its switching landscape. docs/workflow.md explains the rules, and docs/options.md the config."""


include: "workflow/rules/common.smk"


rule all:
    input:
        TABLES,
        [OUT / REPORT] if CONFIG.figures else [],


include: "workflow/rules/fixed_points.smk"
include: "workflow/rules/escapes.smk"
include: "workflow/rules/extras.smk"
include: "workflow/rules/sweeps.smk"
include: "workflow/rules/tables.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/paper.smk"
