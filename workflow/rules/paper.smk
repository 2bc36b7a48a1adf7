# The figures of Tegmark (1999), each with its caption and its numbers.

from cmbmerge.paper import catalogue


rule paper:
    """Measure and draw Figure 1 and the six conclusions."""
    input:
        [paths.at("paper", f"{name}.pdf") for name in catalogue.available(plan.config)],


rule make_paper_figure:
    input:
        unpack(lambda w: catalogue.inputs(plan.config, w.figure)),
        files=lambda w: list(catalogue.inputs(plan.config, w.figure).values()),
        origin=plan.origin,
    output:
        png=report(
            paths.at("paper", "{figure}.png"),
            caption="../captions/paper.rst",
            category="Paper",
        ),
        pdf=paths.at("paper", "{figure}.pdf"),
        numbers=paths.at("paper", "{figure}.json"),
        caption=paths.at("paper", "{figure}.txt"),
    log:
        paths.log("make_paper_figure", "{figure}"),
    wildcard_constraints:
        figure=any_of(catalogue.available(plan.config)),
    conda:
        CONDA
    resources:
        **resources.Demand(lambda input: resources.Cost(1e9, seconds=60)).limits,
    params:
        cmbmerge_output=plan.output,
        seed=plan.config.seed,
        code=plan.code(drawing=True),
    script:
        "../../scripts/make_paper_figure.py"
