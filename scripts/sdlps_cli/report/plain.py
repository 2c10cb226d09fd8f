"""A summary as plain data, which ``sdlps benchmark --json`` prints."""

import math
from typing import Any

from sdlps_cli.formatting import MEMORY_FIGURES, MISS_FIGURES
from sdlps_cli.results.rows import Row
from sdlps_cli.results.summary import Comparison, Summary
from sdlps_gym.engine.observation import PRIVILEGED


def summary_data(summary: Summary) -> dict[str, Any]:
    """The figures and verdicts of the tables. None stands for an unstable or missing figure."""
    return {
        "scenarios": [_scenario(each) for each in summary.comparisons],
        "ranking": [_fields(rank) for rank in summary.ranking],
        "ranked_scenarios": [each.scenario for each in summary.ranked],
    }


def _fields(figures: Any) -> dict[str, Any] | None:
    return figures and {k: None if v == math.inf else v for k, v in figures._asdict().items()}


def _exact(each: Comparison, cost: float) -> dict[str, Any]:
    return {"cost": cost, "mean_jobs": cost if each.cost.is_mean else None}


def _scenario(each: Comparison) -> dict[str, Any]:
    known, sweep = (each.record.best_static, each.record.sweep) if each.record else (None, None)
    return {
        "scenario": each.scenario,
        "objective": each.cost.kind,
        "cost_name": each.cost.name,
        "sweep": sweep and sweep.model_dump(),
        "reference": each.reference and each.reference.policy,
        "winner": each.winner and each.winner.policy,
        "log_too_short": each.log_too_short,
        "best_classical": each.best_classical and each.best_classical.policy,
        "learning_beats_theory": {
            "with_model": each.learning_verdicts(uses_model=True),
            "without_model": each.learning_verdicts(uses_model=False),
        },
        "own_models_beat_theory": each.own_verdicts,
        "static_is_enough": each.static_is_enough,
        "static_verdict": each.static_verdict,
        "best_static": known and {"level": known.level, **_exact(each, known.cost)},
        "bound": each.bound and _exact(each, each.bound) | {"attainable": False},
        "room": each.room,
        "policies": [_policy(each, row) for row in each.rows],
    }


def _details(each: Comparison, row: Row) -> dict[str, float | None]:
    """The figures of a scenario that can miss jobs, or evict them."""
    names = list(MISS_FIGURES.values()) if each.record and each.record.can_miss else []
    names += MEMORY_FIGURES.values() if any(r.figure("evictions") for r in each.rows) else ()
    figures: dict[str, float | None] = {}
    for name in (*names, "p95_sojourn", "p99_sojourn") if names else ():
        figures[name], figures[f"{name}_half_width"] = row.figure(name) or (None, None)
    return figures


def _policy(each: Comparison, row: Row) -> dict[str, Any]:
    return {
        "policy": row.policy,
        **row.mean_jobs._asdict(),
        **dict(zip(("cost", "cost_half_width"), row.cost or (None, None), strict=True)),
        "mean_over_seeds": _fields(row.mean_cost),
        **_details(each, row),
        "method": row.method or None,
        "gap": _fields(each.median_gap(row)),
        "against_diffusion": _fields(row.against(each.baseline("diffusion"))),
        "against_diffusion_tuned": _fields(row.against(each.baseline("diffusion-tuned"))),
        "against_diffusion_cost": _fields(row.against(each.baseline("diffusion-cost"))),
        "against_best_classical": _fields(row.against(each.best_classical)),
        "against_best_static": _fields(row.against(each.best_static)),
        "share_of_room": _fields(each.share_of_room(row)),
        "sources": [cell.source for cell in row.cells if cell.source],
        "runs": len(row.cells),
        "too_few_seeds": row.too_few_seeds,
        "all_but_unstable": row.all_but_unstable,
        "unstable": row.unstable,
        "diverged": row.diverged,
        "failed": row.failed,
        "features": row.features,
        "privileged": [name for name in row.features or () if name in PRIVILEGED],
        "training": _fields(row.training),
        "notes": list(
            dict.fromkeys(n for cell in row.cells for n in (cell.remark, cell.error) if n)
        ),
    }
