# What may follow the escapes: --landscape, --simulate, and a sweep's branches and bifurcations.

from crnscape.run.settings.config import EXTRAS


checkpoint extras:
    input:
        escape_jobs,
    output:
        RUN.plan("extras"),
        [directory(RUN.batches(kind)) for kind in EXTRAS],
    log:
        RUN.log("extras"),
    localrule: True
    message:
        "Planning what follows"
    shell:
        "{STEP} extras {SLOTS} 2> {log:q}"


for kind, label in zip(EXTRAS, ["Landscape", "Gillespie simulation", "Branches", "Bifurcations"], strict=True):

    rule:
        name:
            kind
        input:
            RUN.batches(kind),
        output:
            RUN.done(kind, "{batch}"),
        log:
            RUN.log(kind + "/{batch}"),
        retries: 2
        message:
            label
        shell:
            "{STEP} work {rule} {wildcards.batch:q} 2> {log:q}"


def extra_jobs(wildcards):
    checkpoints.extras.get()
    return [RUN.plan("extras"), *(job for kind in EXTRAS for job in session.jobs(RUN, kind))]
