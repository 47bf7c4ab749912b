"""Choosing between dense and sparse time steps."""

from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.dynamics.sparse_stepper import SparseStepper
from bgrasp_pyg.dynamics.stepper import Stepper
from bgrasp_pyg.dynamics.timeline import Timeline
from bgrasp_pyg.limits import check_memory

DENSE_UP_TO = 300


def make_stepper(process: Process, timeline: Timeline) -> Stepper | SparseStepper:
    """The cheaper way to run one path. Both are accurate to about 1e-10."""
    can_be_sparse = process.reaction.is_linear and not process.clamp
    if process.num_nodes > DENSE_UP_TO and can_be_sparse and process.scheme != "explicit":
        return SparseStepper(process, timeline)
    if process.num_nodes > DENSE_UP_TO:
        check_memory(
            8.0 * process.num_nodes**2 * (6 + 3 * len(timeline.steps)),
            f"Stepping {process.num_nodes:,} nodes with dense matrices",
            'use a linear reaction, no clamp and scheme="exact"',
        )
    return Stepper(process, timeline)
