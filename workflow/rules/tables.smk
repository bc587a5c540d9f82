rule tables:
    input:
        extra_jobs if CONFIG.extras else escape_jobs,
    output:
        directory(RUN.staged("tables")),
    log:
        RUN.log("tables"),
    threads: 4 if len(CONFIG.cases()) >= 100 else 1
    retries: 1
    message:
        "Tables"
    shell:
        "{STEP} tables {threads} 2> {log:q}"


rule publish:
    input:
        RUN.staged("{product}"),
    output:
        RUN.published("{product}"),
    log:
        RUN.log("publish/{product}"),
    localrule: True
    shell:
        "{STEP} publish {wildcards.product:q} 2> {log:q}"
