"""An emulated GPU: tensors that report the device "meta", and keep their values on the CPU.

As with CUDA, an operation may not mix devices, apart from CPU scalars, CPU indices and copies,
and ``numpy()`` fails. `SecondDevice` counts operations, and those that would make the host wait.
"""

from contextlib import ExitStack
from typing import Any, NoReturn
from unittest import mock

import torch
from lightning.pytorch.accelerators import CPUAccelerator
from lightning.pytorch.strategies import SingleDeviceStrategy
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

from bgrasp_pyg.inference.density import Evaluator
from bgrasp_pyg.likelihood.selection import make_likelihood
from bgrasp_pyg.model.layout import Layout
from bgrasp_pyg.model.model import Model
from bgrasp_pyg.model.problem import Problem

NAME = "meta"
_WAITS = ("_local_scalar_dense", "nonzero", "_linalg_check_errors", "equal", "unique", "_unique")
_INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")


class Remote(torch.Tensor):
    held: torch.Tensor
    __torch_function__: Any = torch._C._disabled_torch_function_impl

    def __new__(cls, held: torch.Tensor) -> "Remote":
        layout: dict[str, Any] = {}
        if held.layout == torch.strided:
            layout = {"strides": held.stride(), "storage_offset": held.storage_offset()}
        remote = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, device=torch.device(NAME), **layout
        )
        remote.held = held
        return remote

    @classmethod
    def __torch_dispatch__(  # type: ignore[override]
        cls, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        return _emulate(operation, args, kwargs or {})

    def __repr__(self) -> str:  # type: ignore[override]
        return f"Remote({self.held!r})"

    def numpy(self, **_: Any) -> NoReturn:
        raise TypeError("A tensor on the second device cannot become an array.")

    def tolist(self) -> Any:
        return self.cpu().tolist()

    def values(self) -> "Remote":
        return Remote(self.held.values())

    def new_tensor(self, *args: Any, **kwargs: Any) -> "Remote":
        return Remote(self.held.new_tensor(*args, **kwargs))


def _is_second(device: Any) -> bool:
    return device is not None and torch.device(device).type == NAME


def _tensors(value: Any) -> list[torch.Tensor]:
    """It runs for every operation, where torch's pytrees would take most of the time."""
    if isinstance(value, list | tuple | dict):
        items = value.values() if isinstance(value, dict) else value
        return [tensor for item in items for tensor in _tensors(item)]
    return [value] if isinstance(value, torch.Tensor) else []


def _mapped(kind: type, function: Any, value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _mapped(kind, function, item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return type(value)([_mapped(kind, function, item) for item in value])
    return function(value) if isinstance(value, kind) else value


def _involves_device(args: Any, kwargs: Any) -> bool:
    leaves = _tensors((args, kwargs))
    return _is_second(kwargs.get("device")) or any(isinstance(leaf, Remote) for leaf in leaves)


def _emulate(operation: Any, args: Any, kwargs: Any) -> Any:
    name = operation.overloadpacket.__name__
    bound = (args[0], *args[2:]) if name in _INDEXING else () if name == "copy_" else (args, kwargs)
    tensors = _tensors(bound)
    is_local = [not isinstance(tensor, Remote) and tensor.dim() > 0 for tensor in tensors]
    if any(is_local) and _involves_device(args, {}):
        raise RuntimeError(f"{operation} got tensors on two devices.")
    stays = kwargs.get("device") is None or _is_second(kwargs["device"])
    plain_args, plain_kwargs = _mapped(Remote, lambda t: t.held, (args, kwargs))
    if kwargs.get("device") is not None:
        plain_kwargs["device"] = "cpu"
    if name == "_conj":  # Inside a dispatch mode, torch would ignore a lazy conjugate.
        operation = torch.ops.aten._conj_physical.default
    result = operation(*plain_args, **plain_kwargs)
    if not stays:
        return result
    if operation._schema.is_mutable and not isinstance(args[0], Remote | list):
        return args[0]
    result = _mapped(torch.Tensor, Remote, result)
    if operation._schema.is_mutable:
        return return_and_correct_aliasing(operation, args, kwargs, result)
    return result


class SecondDevice(TorchDispatchMode):
    def __init__(self) -> None:
        super().__init__()
        self.operations = self.syncs = 0

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if not _involves_device(args, kwargs):
            return operation(*args, **kwargs)
        leaves = kwargs.get("device") is not None and not _is_second(kwargs["device"])
        self.operations += not operation.is_view
        self.syncs += leaves or operation.overloadpacket.__name__.startswith(_WAITS)
        return _emulate(operation, args, kwargs)

    def __enter__(self) -> "SecondDevice":
        # These constructors do not go through the dispatcher.
        self.patches = ExitStack()
        for name in ("tensor", "as_tensor", "sparse_csr_tensor"):
            self.patches.enter_context(
                mock.patch.object(torch, name, _placed(getattr(torch, name)))
            )
        return super().__enter__()

    def __exit__(self, *error: Any) -> None:
        self.patches.close()
        super().__exit__(*error)


def _placed(constructor: Any) -> Any:
    def construct(*args: Any, device: Any = None, **kwargs: Any) -> torch.Tensor:
        is_passed_through = len(args) == 1 and isinstance(args[0], torch.Tensor)
        if is_passed_through or not _is_second(device):
            return constructor(*args, device=device, **kwargs)
        assert all(isinstance(a, Remote) for a in args if isinstance(a, torch.Tensor))
        return Remote(constructor(*_mapped(Remote, lambda t: t.held, args), **kwargs))

    return construct


class _Accelerator(CPUAccelerator):
    def setup_device(self, device: torch.device) -> None:
        assert _is_second(device)


class Strategy(SingleDeviceStrategy):
    """Has Lightning put a module on the second device."""

    def __init__(self) -> None:
        super().__init__(NAME)


def trainer() -> dict[str, Any]:
    """Replaces ``make_trainer``'s choice of a GPU."""
    return {"accelerator": _Accelerator(), "strategy": Strategy()}


def count_per_gradient(data: Any, model: Model, solver: str = "auto") -> dict[str, Any]:
    problem = Problem.of(data, model.directed)
    density = make_likelihood(problem, Layout(problem, model), solver=solver)
    start = density.start()
    with SecondDevice() as device:
        evaluate = Evaluator(density, NAME)
        evaluate(start)
        device.operations = device.syncs = 0
        evaluate(start)
    return {"solver": density.solver, "operations": device.operations, "syncs": device.syncs}
