# A batch is the one network of a single run, or some of the values of a sweep.


checkpoint model:
    """Read the model, and share the values of a sweep out among jobs."""
    input:
        SESSION.model_file,
    output:
        plan=WORK / "model.json",
        values=directory(WORK / "batches/values"),
    log:
        WORK / "logs/model.log",
    params:
        settings=settings("model", *CASES, *READING, *WANTED, "batch"),
    resources:
        parallel_jobs=SLOTS,
    localrule: True
    shell:
        step("model {output.plan:q} {output.values:q} {resources.parallel_jobs}")


rule fixed_points:
    """Find and classify the fixed points and cycles, relax each saddle, and sort the pairs into symmetry classes."""
    input:
        model=rules.model.output.plan,
        values=rules.model.output.values,
    output:
        networks=WORK / "fixed_points/{batch}.json",
    log:
        WORK / "logs/fixed_points/{batch}.log",
    params:
        settings=settings(*METHOD, *WANTED),
    resources:
        runtime=minutes(30),
        mem_mb=megabytes(1500),
    shell:
        step("fixed_points {input.model:q} {input.values:q}/{wildcards.batch:q}.json {output:q}")


NETWORKS = planned("model", "parts", WORK / "fixed_points/{batch}.json")
