from crnscape.figures.captions import CAPTIONS


report: "../report/workflow.rst"


rule figures:
    """Draw every figure into figures/, from the published tables alone, and write the report."""
    input:
        TABLES,
        record=rules.tables.output.record,
        model=rules.model.output.plan,
    output:
        page=update(OUT / REPORT),
        drawn=report(
            directory(WORK / "staged/figures"),
            patterns=["figures/{name}.png"],
            caption="../report/figure.rst",
            category="Figures",
            labels={"figure": "{name}"},
        ),
    log:
        WORK / "logs/figures.log",
    params:
        settings=settings("sweep", "volume"),
        captions=CAPTIONS,
    threads: 4
    resources:
        runtime=minutes(30),
        mem_mb=megabytes(2000),
    shell:
        step("figures {input.model:q} {output.drawn:q} {threads}")
