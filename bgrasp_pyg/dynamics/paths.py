"""Choosing between dense and sparse time steps."""

from bgrasp_pyg._internal.limits import check_memory
from bgrasp_pyg._internal.sizes import DENSE_STEPS_UP_TO
from bgrasp_pyg.dynamics.process import Process
from bgrasp_pyg.dynamics.sparse_stepper import SparseStepper
from bgrasp_pyg.dynamics.stepper import Stepper
from bgrasp_pyg.dynamics.timeline import Timeline


def make_stepper(process: Process, timeline: Timeline) -> Stepper | SparseStepper:
    """The cheaper way to run one path. Both are accurate to about 1e-10."""
    can_be_sparse = process.reaction.is_linear and not process.clamp
    can_be_sparse &= process.extensions <= SparseStepper.extensions
    if process.num_nodes > DENSE_STEPS_UP_TO and can_be_sparse and process.scheme != "explicit":
        return SparseStepper(process, timeline)
    if process.num_nodes > DENSE_STEPS_UP_TO:
        check_memory(
            8.0 * process.state_size**2 * (6 + 3 * len(timeline.steps)),
            f"Stepping {process.num_nodes:,} nodes with dense matrices",
            'use a linear reaction, no clamp and scheme="exact", and no part but those of the '
            "sparse path",
        )
    return Stepper(process, timeline)
