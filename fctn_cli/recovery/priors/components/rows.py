"""The component model's row in the table of priors."""

import math
from collections.abc import Iterator

import numpy as np

from fctn_cli.arrays import Array
from fctn_cli.recovery.priors.components.model import ComponentModel
from fctn_cli.recovery.priors.task import Fit, Prior, Task
from fctn_cli.recovery.problem import State, history_rows
from fctn_cli.recovery.validation.stopping import follow

MOST_COMPONENTS = 6  # the cost at each pixel grows with their square
CLEAN = 0.03  # the median error, in the data's deviation, above which noise and not convergence limits the start
GRAM_ENTRIES = 1 << 17  # of the start, from which its principal components are taken
MOST_PICTURES = 1024  # more would make finding them the larger cost
MOST_ROUNDS, PATIENCE = 40, 4
PRICE = 0.1  # dB, that a round must gain


def _applies(task: Task) -> bool:
    """Whether nearly all held-out samples are predicted almost exactly, so that the rest are worth solving for."""
    assert task.start is not None
    pictures = math.prod(task.start.shape[:-2])
    if task.pattern != "scattered" or task.samples.noise or task.samples.doubtful or len(task.held.index) < 20:
        return False
    if not (task.method.effort.refines or task.problem.guide):  # in a hurry, it only makes up for small blocks
        return False
    typical_error = np.median(np.abs(task.held.residual(task.start)))
    return 2 < pictures <= MOST_PICTURES and bool(typical_error < CLEAN * task.held.values.std())


def _principal_components(start: Array) -> tuple[Array, float]:
    """The loadings of the leading components, and the variance for each entry that they leave out."""
    pixels = start.reshape(len(start), -1)
    pixels = pixels[:, :: max(pixels.size // max(GRAM_ENTRIES, 8 * len(start) ** 2), 1)]
    variances, vectors = np.linalg.eigh(np.cov(pixels))
    count = min(MOST_COMPONENTS, (len(start) + 1) // 2)
    return vectors[:, ::-1][:, :count], float(variances[:-count].sum()) / len(start)


def _fit(task: Task) -> Fit:
    assert task.start is not None
    shape, held = task.start.shape, task.held
    start, values, known = (
        each.reshape(-1, *shape[-2:]) for each in (task.start, task.samples.values, task.samples.known)
    )
    loadings, left_out = _principal_components(start)
    if left_out > 2 * held.error(start) ** 2:
        return Fit({})

    def solve() -> State:
        model = ComponentModel(values, known, start, loadings, left_out)

        def guesses() -> Iterator[Array]:
            for _ in range(MOST_ROUNDS):
                model.improve()
                task.monitor.advance("trial", 0)
                yield model.estimate().ravel()[held.index]

        residuals, _ = follow(held, guesses(), [start.ravel()[held.index]], PRICE, PATIENCE)
        errors = [held.size_of(residual, shape, task.scale) for residual in residuals]
        return {"estimate": model.estimate().reshape(shape), "errors": np.array(errors)}

    found = task.monitor.once("components", solve)
    settings = {"components": loadings.shape[1], "rounds": len(found["errors"])}
    return Fit(
        {"components": found["estimate"]}, settings=settings, history=history_rows("components", found["errors"])
    )


ROWS = (Prior("component kriging", 1, _applies, _fit, (), 120),)
