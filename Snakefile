# cmbmerge: test whether CMB data sets agree, and merge them into one map.

import sys
from pathlib import Path

# A checkout runs without being installed.
sys.path.append(str(Path(workflow.snakefile).parent / "workflow"))

from cmbmerge.jobs import resources, session, stale
from cmbmerge.jobs.paths import CMB
from cmbmerge.jobs.plan import any_of

plan = session.prepare(workflow, config, ancient)
paths = plan.paths
CONDA = "../../envs/environment.yaml"


report: "workflow/captions/workflow.rst"


include: "workflow/rules/ingest.smk"
include: "workflow/rules/covariance.smk"
include: "workflow/rules/consistency.smk"
include: "workflow/rules/combine.smk"
include: "workflow/rules/merge.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/paper.smk"


rule all:
    """Every stage, and the report."""
    default_target: True
    input:
        rules.merge.input,
        rules.report.input,
        plan.truth,


onstart:
    session.start(workflow, plan)


onsuccess:
    session.finish(workflow, plan)


onerror:
    session.fail(workflow, plan)
