checkpoint model:
    output:
        RUN.cases,
        directory(RUN.batches("fixed_points")),
    log:
        RUN.log("model"),
    localrule: True
    message:
        "Reading the model"
    shell:
        "{STEP} model {SLOTS} 2> {log:q}"


rule fixed_points:
    input:
        RUN.batches("fixed_points"),
    output:
        RUN.done("fixed_points", "{batch}"),
    log:
        RUN.log("fixed_points/{batch}"),
    retries: 2
    message:
        "Fixed points and relaxations"
    shell:
        "{STEP} work fixed_points {wildcards.batch:q} 2> {log:q}"
