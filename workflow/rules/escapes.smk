checkpoint pairs:
    """Each symmetry class of stable–saddle pairs whose escape is not stored gets a job."""
    input:
        networks=NETWORKS,
    output:
        plan=WORK / "pairs.json",
        pairs=directory(WORK / "batches/pairs"),
    log:
        WORK / "logs/pairs.log",
    params:
        settings=settings("batch", "until", "reach"),
    resources:
        parallel_jobs=SLOTS,
    localrule: True
    shell:
        step("pairs {output:q} {resources.parallel_jobs} {input.networks:q}")


rule escape:
    """The path of least action of each pair in a batch, held against Hamilton's equations, with its prefactor."""
    input:
        pairs=rules.pairs.output.pairs,
    output:
        WORK / "escapes/{batch}.json",
    log:
        WORK / "logs/escape/{batch}.log",
    params:
        settings=settings(*ESCAPE),
    resources:
        runtime=minutes(20),
        mem_mb=megabytes(1000),
    shell:
        step("escape {input.pairs:q}/{wildcards.batch:q}.json {output:q}")


ALL_ESCAPES = planned("pairs", "escapes", WORK / "escapes/{batch}.json")
ITS_ESCAPES = planned("pairs", "escapes of {batch}", WORK / "escapes/{batch}.json")


rule carry:
    """In a sweep, continue each route that a search has found to the neighbouring values that lack it."""
    input:
        networks=NETWORKS,
        escapes=ALL_ESCAPES,
    output:
        WORK / "carry.zip",
    log:
        WORK / "logs/carry.log",
    params:
        settings=settings("sweep", *ESCAPE),
    resources:
        runtime=minutes(60),
        mem_mb=megabytes(2000),
    shell:
        step("carry {output:q} {input.networks:q}")


CARRIED = rules.carry.output if CONFIG.is_sweep else []
