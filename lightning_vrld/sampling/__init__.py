"""Estimators, schedules and one Langevin loop. Torch alone: no Lightning, no files."""

from lightning_vrld.sampling.density import sample_density
from lightning_vrld.sampling.estimators import MLVRLD, SGLD, SLVRLD
from lightning_vrld.sampling.theory import (
    Plan,
    plan_decaying,
    plan_ml_vrld,
    plan_sgld,
    plan_sl_vrld,
    step_size_bound,
)

__all__ = [
    "MLVRLD",
    "SGLD",
    "SLVRLD",
    "Plan",
    "plan_decaying",
    "plan_ml_vrld",
    "plan_sgld",
    "plan_sl_vrld",
    "sample_density",
    "step_size_bound",
]
