"""Joins what the blocks of one job did and found into the job's part of the report."""

import math
from typing import Any

from fctn_cli.recovery.measurement.likelihood import Likelihood
from fctn_cli.recovery.monitor import Journal, Stage


def account(blocks: list[dict[str, Any]], overall: Journal, likelihood: Likelihood) -> dict[str, Any]:
    """Errors are pooled over the `blocks`. The history and the choices are those of the block with most samples.

    `overall` tells of the work on the cube as a whole.
    """

    def pooled(key: str) -> float | None:
        figures = [block[key] for block in blocks if block.get(key) is not None]
        return math.hypot(*figures) / math.sqrt(len(figures)) if figures else None

    def lines(key: str) -> list[str]:
        return list(dict.fromkeys(line for journal in (overall, *journals) for line in getattr(journal, key)))

    filled = sorted((block for block in blocks if block["samples"]), key=lambda block: -block["samples"])
    journals = [Journal(**block.get("journal", {})) for block in filled]  # an older checkpoint's blocks have none
    details = {"held_out_error": pooled("held_out_error"), **journals[0].figures, **overall.figures}
    if coverages := [each.figures["coverage"] for each in journals if each.figures.get("coverage") is not None]:
        details["coverage"] = sum(coverages) / len(coverages)
    if likelihood.noisy:
        details["noise"] = pooled("noise")
    if likelihood.outliers:
        details["outlier_share"] = sum(each["outliers"] for each in filled) / sum(each["samples"] for each in filled)
    stages = overall.stages + _merged([journal.stages for journal in journals])
    used = sorted((stage for stage in stages if stage.get("share")), key=lambda stage: -stage["share"])
    unchanged = len(filled) == len(blocks) and not any(block.get("changed", True) for block in blocks)
    if unchanged and likelihood.noisy:
        found = "no outlier, no faulty line and " if likelihood.outliers else ""
        overall.notes.append(f"The result is unchanged: nothing is missing, and there is {found}no noise to remove.")
    return details | {
        "summary": "unchanged" if unchanged else " + ".join(dict.fromkeys(stage["name"] for stage in used)),
        "blocks": len(blocks),
        "empty_blocks": len(blocks) - len(filled),
        "method": filled[0]["findings"],
        "history": filled[0]["history"],
        "stages": stages,
        **{key: lines(key) for key in ("warnings", "notes", "options_read")},
    }


def _merged(blocks: list[list[Stage]]) -> list[Stage]:
    """One row for the stages that blocks have in common: their seconds add up, and their shares are averaged."""
    rows: dict[tuple[str, int], Stage] = {}
    for stages in blocks:
        names = [stage["name"] for stage in stages]
        for place, stage in enumerate(stages):
            row = rows.setdefault((stage["name"], names[:place].count(stage["name"])), stage | {"seconds": 0.0})
            row["seconds"] = round(row["seconds"] + stage["seconds"], 4)
            if "share" in stage:
                row.setdefault("shares", []).append(stage["share"])
    for row in rows.values():
        if "shares" in row:
            row["share"] = round(sum(row.pop("shares")) / len(blocks), 3)
    return list(rows.values())
