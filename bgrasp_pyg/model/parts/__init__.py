"""The model's parts, each in a file of its own, and the list that registers them."""

from typing import TypeVar

from bgrasp_pyg.errors import SettingError
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.part import Part
from bgrasp_pyg.model.parts.baseline import Baseline
from bgrasp_pyg.model.parts.bursts import Bursts
from bgrasp_pyg.model.parts.capacity import Capacity
from bgrasp_pyg.model.parts.changes import WeightChanges
from bgrasp_pyg.model.parts.counts import Counts
from bgrasp_pyg.model.parts.covariates import CovariateEffects
from bgrasp_pyg.model.parts.cycles import Cycles
from bgrasp_pyg.model.parts.delays import Delays
from bgrasp_pyg.model.parts.directed import Directed
from bgrasp_pyg.model.parts.drivers import Drivers, SlowDrivers
from bgrasp_pyg.model.parts.edge_model import EdgeModel
from bgrasp_pyg.model.parts.inertia import Inertia
from bgrasp_pyg.model.parts.inputs import Boundary, Inputs
from bgrasp_pyg.model.parts.levels import DriftingLevels, SeriesLevels
from bgrasp_pyg.model.parts.local_forcing import LocalForcing
from bgrasp_pyg.model.parts.memory import LingeringForcing
from bgrasp_pyg.model.parts.outliers import Outliers
from bgrasp_pyg.model.parts.per_node import Decay, Forcing, Gain, Noise, UnpooledNoise
from bgrasp_pyg.model.parts.reaction import ReactionParameters
from bgrasp_pyg.model.parts.rounding import Rounding
from bgrasp_pyg.model.parts.sparse_weights import SparseWeights
from bgrasp_pyg.model.problem import Problem

Kind = TypeVar("Kind", bound=type[Part])

# They act in this order: a starting guess for one is made from what those before it leave.
PARTS: list[type[Part]] = [
    Baseline,
    SeriesLevels,
    Cycles,
    CovariateEffects,
    UnpooledNoise,
    Noise,
    Gain,
    Rounding,
    Decay,
    Forcing,
    Drivers,
    LocalForcing,
    LingeringForcing,
    DriftingLevels,
    SlowDrivers,
    Outliers,
    Bursts,
    Counts,
    ReactionParameters,
    Directed,
    Delays,
    Capacity,
    Boundary,
    Inputs,
    Inertia,
    SparseWeights,
    EdgeModel,
    WeightChanges,
]
BUILT_IN = tuple(PARTS)


def register(kind: Kind) -> Kind:
    """Adds a part from outside the package, which ``Model(parts=[name])`` then switches on."""
    PARTS[:] = [*(known for known in PARTS if known.name != kind.name), kind]
    return kind


def parts_of(problem: Problem, model: Model) -> list[Part]:
    if model.undecided:
        raise SettingError(
            f'{model.undecided[0]}="auto" is settled by fitting data; give it a value here.'
        )
    parts = [kind(problem, model) for kind in PARTS if kind.is_in(problem, model)]
    if unknown := set(model.parts) - {part.name for part in parts}:
        raise SettingError(
            f"parts names {min(unknown)!r}, which is not a registered part of your own; import "
            "the module that registers it first."
        )
    return parts
