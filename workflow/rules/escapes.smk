def fixed_point_jobs(wildcards):
    checkpoints.model.get()
    return [RUN.cases, *session.jobs(RUN, "fixed_points")]


checkpoint pairs:
    input:
        fixed_point_jobs,
    output:
        RUN.plan("escape"),
        directory(RUN.batches("escape")),
    log:
        RUN.log("pairs"),
    localrule: True
    message:
        "Pairs and their symmetries"
    shell:
        "{STEP} pairs {SLOTS} 2> {log:q}"


rule escape:
    input:
        RUN.batches("escape"),
    output:
        RUN.done("escape", "{batch}"),
    log:
        RUN.log("escape/{batch}"),
    retries: 2
    message:
        "Escapes"
    shell:
        "{STEP} work escape {wildcards.batch:q} 2> {log:q}"


def escape_jobs(wildcards):
    checkpoints.pairs.get()
    return [RUN.plan("escape"), *session.jobs(RUN, "escape")]
