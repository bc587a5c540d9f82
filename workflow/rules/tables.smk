# A published file is marked `update`, so that Snakemake never deletes it: crnscape replaces only what it wrote itself.

import re


rule verification:
    """Judge the networks of a batch: their rows of every table, each with its status, and what to distrust in them."""
    input:
        *PIECES,
        networks=rules.fixed_points.output.networks,
        escapes=ITS_ESCAPES,
        carried=CARRIED,
        checked=CHECKED,
        diagram=DIAGRAM,
        extras=rules.extras.output.plan if CONFIG.extras else [],
    output:
        WORK / "verified/{batch}.zip",
    log:
        WORK / "logs/verification/{batch}.log",
    params:
        settings=settings(*WANTED, *ESCAPE),
    resources:
        runtime=minutes(30),
        mem_mb=megabytes(2000),
    shell:
        step(
            "verification {input.networks:q} {output:q} "
            "''{input.carried:q} ''{input.checked:q} ''{input.diagram:q} ''{input.extras:q}"
        )


rule tables:
    """Join the rows into the published tables, and write the summary and the record."""
    input:
        model=rules.model.output.plan,
        rows=planned("model", "parts", WORK / "verified/{batch}.zip"),
        whole=[*CARRIED, *CHECKED, *DIAGRAM],
    output:
        [update(table) for table in TABLES],
        summary=update(OUT / SUMMARY),
        record=update(OUT / RECORD),
    log:
        WORK / "logs/tables.log",
    params:
        settings=settings(),
    resources:
        runtime=minutes(30),
        mem_mb=megabytes(2000),
    shell:
        step("tables {input.model:q} {input.rows:q} {input.whole:q}")


rule publish:
    """A table that some models do not have, such as landscape.csv. The rule `tables` writes it if there is one."""
    input:
        rules.tables.output.record,
    output:
        update(OUT / "{table}"),
    log:
        WORK / "logs/publish/{table}.log",
    wildcard_constraints:
        table="|".join(map(re.escape, possible_tables(CONFIG))) or "(?!)",
    localrule: True
    shell:
        "test -e {output:q} || {{ echo 'This run has no such table. Its summary says why.' > {log:q}; exit 1; }}"
