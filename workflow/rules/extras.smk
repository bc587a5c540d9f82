# What may follow the escapes: the extras of crnscape.pipeline.config.


checkpoint extras:
    """Cut that work into independent pieces. Those that are not stored get jobs."""
    input:
        networks=NETWORKS,
        escapes=ALL_ESCAPES,
        carried=CARRIED,
    output:
        plan=WORK / "extras.json",
        pieces=directory(WORK / "batches/pieces"),
    log:
        WORK / "logs/extras.log",
    params:
        settings=settings(*WANTED, *METHOD),
    resources:
        parallel_jobs=SLOTS,
    localrule: True
    shell:
        step("extras {output:q} {resources.parallel_jobs} ''{input.carried:q} {input.networks:q}")


# A rule for each extra, with the minutes and the megabytes of a job's first try. A piece holds all of its settings.
for kind, (first_minutes, first_megabytes) in {
    "landscape": (20, 1000),
    "simulate": (60, 1000),
    "finite_size": (60, 3000),
    "time_course": (60, 3000),
    "first_passage": (60, 3000),
    "fates": (30, 2000),
    "check": (20, 1000),
}.items():

    rule:
        """Some pieces of the work that this rule is named for."""
        name:
            kind
        input:
            rules.extras.output.pieces,
        output:
            WORK / kind / "{batch}.json",
        log:
            WORK / "logs" / kind / "{batch}.log",
        params:
            kind=kind,
            settings=lambda wildcards: "{}",
        threads: SESSION.spare_cores("extras", kind, most=4) if kind in ("finite_size", "first_passage") else 1
        resources:
            runtime=minutes(first_minutes),
            mem_mb=megabytes(first_megabytes),
        shell:
            step("pieces {params.kind} {input:q}/{params.kind}/{wildcards.batch:q}.json {output:q} {threads}")


PIECES = [planned("extras", kind, WORK / kind / "{batch}.json") for kind in CONFIG.extras]
