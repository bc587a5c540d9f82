rule carry_checked:
    """Continue each route that the check has found to the other values."""
    input:
        planned("extras", "check", WORK / "check/{batch}.json") if "check" in CONFIG.extras else [],
        networks=NETWORKS,
        carried=CARRIED,
        extras=rules.extras.output.plan,
    output:
        WORK / "carry_checked.zip",
    log:
        WORK / "logs/carry_checked.log",
    params:
        settings=settings("sweep", *ESCAPE),
    resources:
        runtime=minutes(60),
        mem_mb=megabytes(2000),
    shell:
        step("carry_checked {output:q} {input.carried:q} {input.extras:q} {input.networks:q}")


CHECKED = rules.carry_checked.output if CONFIG.is_sweep and "check" in CONFIG.extras else []


rule branches:
    """Gather the states and their NEPs at the values of a batch, which the branches are to join."""
    input:
        networks=rules.fixed_points.output.networks,
        carried=CARRIED,
        checked=CHECKED,
    output:
        WORK / "branches/{batch}.zip",
    log:
        WORK / "logs/branches/{batch}.log",
    params:
        settings=settings(*ESCAPE),
    resources:
        runtime=minutes(30),
        mem_mb=megabytes(2000),
    shell:
        step("branches {input.networks:q} {output:q} {input.carried:q} ''{input.checked:q}")


rule bifurcations:
    """Follow the branches through the whole sweep, and locate where states appear, change their stability, or tie."""
    input:
        model=rules.model.output.plan,
        stations=planned("model", "parts", WORK / "branches/{batch}.zip"),
    output:
        WORK / "bifurcations.zip",
    log:
        WORK / "logs/bifurcations.log",
    params:
        settings=settings("sweep", *METHOD),
    resources:
        runtime=minutes(60),
        mem_mb=megabytes(2000),
    shell:
        step("bifurcations {input.model:q} {output:q} {input.stations:q}")


DIAGRAM = rules.bifurcations.output if CONFIG.is_sweep else []
