"""The one stage of `--preset paper`."""

import numpy as np

from fctn_cli.recovery.priors.fctn.paper import recover_paper
from fctn_cli.recovery.run import Run


def solve_the_papers_model(run: Run) -> None:
    problem = run.problem(run.values, run.likelihood, {})
    recovery = recover_paper(problem, run.method, run.monitor)
    changed = recovery.values != problem.observed if run.likelihood.noisy else np.isnan(problem.observed)
    run.accept("samples", problem.in_own_units(recovery, run.values.dtype), changed, {})
