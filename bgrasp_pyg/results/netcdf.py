"""``posterior.nc``: an `Estimate` in ArviZ's layout. docs/results.md describes the format."""

import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
import xarray as xr

from bgrasp_pyg._internal.atomic import atomic_path
from bgrasp_pyg.dynamics.reactions import ReactionFunction
from bgrasp_pyg.errors import BgraspError, StorageError
from bgrasp_pyg.model.calendar import compact
from bgrasp_pyg.model.covariate_table import Covariates
from bgrasp_pyg.model.edge_network import Trained
from bgrasp_pyg.model.given import Given
from bgrasp_pyg.model.graph import Graph
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.parts.cycles import Cycles
from bgrasp_pyg.model.problem import Problem
from bgrasp_pyg.model.units import Units
from bgrasp_pyg.results.estimate import Estimate, absent_reaction
from bgrasp_pyg.results.tables import dims_of

FORMAT_VERSION = 4

_GRAPH_DIMS = {
    "edges": ("end", "edge"),
    "edge_index": ("end", "input_edge"),
    "edge_of": ("input_edge",),
    "share": ("input_edge",),
    "prior_weight": ("edge",),
    "pos": ("node", "axis"),
    "neighbours": ("end", "pair"),
    "features": ("edge", "feature"),
    "prior_probability": ("edge",),
    "forbidden": ("end", "forbidden_edge"),
}
_GIVEN_DIMS = {
    "readings": ("time", "node"),
    "centre": ("node",),
    "is_boundary": ("node",),
    "input_centre": ("input_place", "covariate"),
    "input_sd": ("input_place", "covariate"),
    "sizes": ("node",),
    "lags": ("source_node", "target_node"),
}
_PROBLEM_DIMS = {
    "initial_state": ("series", "node"),
    "source": ("time", "node"),
    "observation_operator": ("channel", "node"),
    "noise_std": ("channel",),
    "noise_cov": ("channel", "other_channel"),
    "true_weight": ("edge",),
    "true_state": ("time", "node"),
    "true_forcing": ("time", "node"),
    "population": ("channel",),
    "resolution": ("channel",),
    "capacity": ("node",),
    "true_readings": ("time", "channel"),
}
_PATH_DIMS = {
    "final_state": ("sample", "series", "node"),
    "final_memory": ("sample", "series", "node"),
    "set_aside": ("time", "channel"),
    "final_hidden": ("sample", "series", "hidden"),
    **dict.fromkeys(("weight_low", "weight_high", "link", "previous_weight"), ("edge",)),
    **dict.fromkeys(("robust_factor", "robust_halves", "robust_within_halves"), ("edge",)),
    **dict.fromkeys(("weight_halves", "weight_halves_log_sd"), ("half", "edge")),
    "weight_competing": ("competing_model", "edge"),
    "final_draw": ("sample",),
    **{
        f"healthy_{name}": ("channel",)
        for name in ("constant", "longest_run", "typical_score", "largest_score")
    },
    **dict.fromkeys(("healthy_spread", "healthy_peak"), ("detector", "channel")),
    **{f"{a}_{b}": ("time", "channel") for a in ("fitted", "filled") for b in ("mean", "sd")},
}


def to_tree(estimate: Estimate) -> xr.DataTree:
    problem, graph = estimate.problem, estimate.problem.graph
    chains, draws, _ = estimate.draws["weight"].shape
    # Channels are the nodes themselves unless there is an observation operator.
    renamed = {"channel": "node"} if problem.observation_operator is None else {}
    labels = {
        "chain": np.arange(chains),
        "draw": np.arange(draws),
        "edge": np.array(graph.edge_names(), dtype=str),
        "node": np.array(graph.node_names, dtype=str),
        "channel": np.array(problem.channel_names, dtype=str),
        "time": problem.times,
    }
    parameter_dims: dict[str, tuple[str, ...]] = dict.fromkeys(("weight", "x"), ("edge",))
    if problem.covariates:
        labels["covariate"] = np.array(problem.covariates.names, dtype=str)
    for name in estimate.draws.keys() - parameter_dims.keys():
        dims = dims_of(estimate, name)
        parameter_dims[name] = tuple(dims)
        labels |= {dim: np.array(own, dtype=str) for dim, own in dims.items() if dim not in labels}

    def group(variables: dict[str, tuple[tuple[str, ...], Any]]) -> xr.Dataset:
        dataset = xr.Dataset(
            {
                name: ([renamed.get(dim, dim) for dim in dims], np.asarray(values))
                for name, (dims, values) in variables.items()
                if values is not None
            }
        )
        dataset = dataset.assign_coords({dim: labels[dim] for dim in labels if dim in dataset.dims})
        if "time" in dataset.dims and problem.dates is not None:
            dataset = dataset.assign_coords(date=("time", problem.dates.astype(str)))
        return dataset

    def parameters(values: dict[str, np.ndarray], *leading: str) -> xr.Dataset:
        return group({n: ((*leading, *parameter_dims.get(n, ())), v) for n, v in values.items()})

    constants = {name: (dims, getattr(graph, name)) for name, dims in _GRAPH_DIMS.items()}
    constants |= {name: (dims, getattr(problem, name)) for name, dims in _PROBLEM_DIMS.items()}
    constants |= {
        "series_of": (("time",), problem.series),
        "column_of": (("time",), problem.columns),
    }
    if covariates := problem.covariates:
        for name, values, rows in (
            ("covariates", covariates.values, "time"),
            ("future_covariates", covariates.future, "future"),
            (
                "covariate_origin",
                None if covariates.origin is None else covariates.origin[None],
                "origin",
            ),
        ):
            place = "everywhere" if values is not None and values.size(1) == 1 else "channel"
            constants[name] = ((rows, place, "covariate"), values)
    if problem.units:
        constants["original_y"] = (("time", "channel"), problem.units.original)
    groups = {
        "posterior": parameters(estimate.draws, "chain", "draw"),
        "sample_stats": parameters(estimate.sample_stats, "chain", "draw"),
        "observed_data": group({"y": (("time", "channel"), problem.y)}),
        "constant_data": group(constants).assign_coords(node=labels["node"]),
        "map": parameters(estimate.mode),
        "paths": group(
            {n: (_PATH_DIMS.get(n, ("time", "node")), v) for n, v in estimate.paths.items()}
        ),
    }
    if given := problem.given:
        groups["given"] = group({n: (dims, getattr(given, n)) for n, dims in _GIVEN_DIMS.items()})
    shapes = {}
    if isinstance(trained := estimate.model.edge_model, Trained):
        shapes = {name: list(value.shape) for name, value in trained.state.items()}
        flat = np.concatenate([[], *(value.flatten().numpy() for value in trained.state.values())])
        groups["edge_model"] = group({"state": (("entry",), flat)})
    described: dict[str, Any] = {
        "edge_model_shapes": shapes,
        "model": estimate.model.to_dict(),
        "info": estimate.info,
    }
    described |= {"text": problem.text, "notes": problem.notes}
    described["rows"] = {
        name: getattr(problem, name) for name in ("series_names", "starts_with_fit")
    }
    described["given"] = given and {"window": given.window, "warm_up": given.warm_up}
    described["transforms"] = problem.units.steps if problem.units else []
    described["graph"] = {"directed": graph.directed, "is_unknown": graph.is_unknown}
    described["graph"]["feature_names"] = graph.feature_names
    attributes = {"format_version": FORMAT_VERSION, "bgrasp_pyg": json.dumps(described)}
    filled = {name: dataset for name, dataset in groups.items() if dataset.data_vars}
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **filled})


def write(estimate: Estimate, path: Path, channels: Mapping[str, Estimate] | None = None) -> None:
    tree = to_tree(estimate)
    for number, own in enumerate(channels.values() if channels and "" not in channels else ()):
        tree[f"channel_{number}"] = to_tree(own)
    checksums = {
        group.path: {
            v: {"fletcher32": True} for v, values in group.data_vars.items() if values.size > 1
        }
        for group in tree.descendants
    }
    # HDF5 ends the process when a write fails, so it writes to memory.
    tree.to_netcdf(content := io.BytesIO(), engine="h5netcdf", encoding=checksums)
    with atomic_path(path) as scratch:
        scratch.write_bytes(content.getbuffer())


def read(path: Path, reaction: ReactionFunction | None = None) -> Estimate:
    return read_with_channels(path, reaction)[0]


def read_with_channels(
    path: Path, reaction: ReactionFunction | None = None
) -> tuple[Estimate, dict[str, Estimate]]:
    if not path.is_file():
        raise StorageError(f"There is no {path}; give the folder that a run or save() wrote.")
    try:
        with xr.open_datatree(path, engine="h5netcdf") as opened:
            version = opened.attrs.get("format_version")
            if version is None:
                raise StorageError(f"{path} is not a bgrasp_pyg result; give a run's posterior.nc.")
            if version > FORMAT_VERSION:
                raise StorageError(
                    f"{path} has format version {version}, and this release reads up to "
                    f"{FORMAT_VERSION}; upgrade bgrasp_pyg."
                )
            found = _from_tree(tree := opened.load(), reaction)
            names = enumerate(found.info.get("channels", []))
            return found, {
                name: _from_tree(tree.children[f"channel_{k}"], reaction) for k, name in names
            }
    except BgraspError:
        raise
    except Exception as error:  # HDF5 reports damage under many types.
        raise StorageError(
            f"{path} is damaged ({type(error).__name__}); restore it from a copy, or run the fit "
            "again."
        ) from error


def _from_tree(tree: xr.DataTree, reaction: ReactionFunction | None) -> Estimate:
    described = json.loads(tree.attrs["bgrasp_pyg"])

    def arrays(name: str) -> dict[str, np.ndarray]:
        variables = tree[name].data_vars if name in tree.children else {}
        return {str(key): np.array(values) for key, values in variables.items()}

    def tensors(names: dict[str, Any]) -> dict[str, Any]:
        return {name: torch.from_numpy(constants[name]) for name in names if name in constants}

    constants, observed = arrays("constant_data"), tree["observed_data"]
    dates = (
        compact(np.array(observed["date"]).astype("datetime64[us]"))
        if "date" in observed.coords
        else None
    )
    covariates = None
    if "covariates" in constants:
        names = [str(name) for name in np.array(tree["constant_data"]["covariate"])]
        tables = tensors(dict.fromkeys(("covariates", "future_covariates", "covariate_origin")))
        origin = tables["covariate_origin"][0] if "covariate_origin" in tables else None
        covariates = Covariates(
            names, tables["covariates"], tables.get("future_covariates"), origin
        )
    units = None
    if "original_y" in constants:
        units = Units(tuple(described["transforms"]), torch.from_numpy(constants["original_y"]))
    known: Any = {name: torch.from_numpy(values) for name, values in arrays("given").items()}
    problem = Problem(
        Graph(
            [str(name) for name in np.array(tree["constant_data"]["node"])],
            **tensors(_GRAPH_DIMS),
            **described.get("graph", {}),
        ),
        torch.from_numpy(np.array(observed["y"])),
        np.array(observed["time"]),
        constants["series_of"],
        constants["column_of"],
        dates,
        **tensors(_PROBLEM_DIMS),
        text=described["text"],
        notes=described["notes"],
        covariates=covariates,
        units=units,
        **described.get("rows", {}),
        given=Given(**known, **described["given"]) if known else None,
    )
    if described["model"]["reaction"] == "custom":
        described["model"]["reaction"] = reaction or absent_reaction
    if described["model"].get("edge_model") == "custom":
        shapes, flat = (
            described["edge_model_shapes"],
            torch.from_numpy(arrays("edge_model")["state"]),
        )
        pieces = flat.split([int(np.prod(shape)) for shape in shapes.values()])
        state = {name: v.view(shapes[name]) for name, v in zip(shapes, pieces, strict=True)}
        described["model"]["edge_model"] = Trained(state)
    model, draws, mode = Model(**described["model"]), arrays("posterior"), arrays("map")
    if "own_cycle" in draws:
        draws, mode = map(Cycles(problem, model).by_period, (draws, mode))
    groups = (draws, mode, arrays("sample_stats"), arrays("paths"))
    return Estimate(problem, model, *groups, described["info"])
