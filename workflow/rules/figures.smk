# Every figure, and report.html. They are drawn from the published tables alone.

from crnscape.figures.captions import CAPTIONS


rule figures:
    input:
        RUN.published("tables"),
    output:
        report(
            directory(RUN.staged("figures")),
            patterns=["figures/{name}.png"],
            caption="../report/figure.rst",
            category="Figures",
            labels={"figure": "{name}"},
        ),
    log:
        RUN.log("figures"),
    params:
        captions=CAPTIONS,
    retries: 1
    message:
        "Figures and report"
    shell:
        "exec {PYTHON:q} -P -m crnscape.report {RUN.folder:q} {output:q} 2> {log:q}"


report: "../report/workflow.rst"


if CONFIG.figures:
    PRODUCTS.append("figures")
