"""`Arrays` on a device of PyTorch's, and the batches that lie there."""

import importlib
import sys
from typing import Any

import numpy as np

from htrise._model.arrays import Arrays
from htrise._model.group import ALONE, Group
from htrise._types import Array, DType, Shape

# The types that float64 holds exactly, and NumPy's for each. It has no bfloat16, which float32 holds.
_TYPES = {name: name for name in ("bool", "uint8", "int8", "int16", "int32", "float16", "float32", "float64")}
_TYPES |= {"bfloat16": "float32", "complex64": "complex64", "complex128": "complex128"}


def import_torch(user: str) -> Any:
    try:
        return importlib.import_module("torch")
    except ImportError as error:
        raise ImportError(f"{user} needs PyTorch, which is not installed: pip install torch") from error


class DeviceBatch:
    """A tensor with an array's attributes. Its values reach the CPU only through `numpy.asarray`."""

    def __init__(self, tensor: Any, dtype: DType) -> None:
        self.tensor, self.dtype, self.shape = tensor, dtype, tuple(tensor.shape)
        self.ndim, self.size, self.itemsize = tensor.ndim, tensor.numel(), dtype.itemsize

    def __len__(self) -> int:
        return len(self.tensor)

    def __getitem__(self, key: Any) -> "DeviceBatch":
        return DeviceBatch(self.tensor[key], self.dtype)

    def reshape(self, *shape: int) -> "DeviceBatch":
        return DeviceBatch(self.tensor.reshape(shape), self.dtype)

    def transpose(self, axes: Shape) -> "DeviceBatch":
        return DeviceBatch(self.tensor.permute(axes), self.dtype)

    def zeros(self) -> Array:
        """Of its shape and type and in no memory, for checks of those."""
        return np.broadcast_to(np.zeros((), self.dtype), self.shape)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Array:
        tensor = self.tensor.float() if self.dtype == np.float32 else self.tensor
        return np.asarray(tensor.numpy(force=True), dtype)


class Device(Arrays):
    def __init__(self, device: Any) -> None:
        torch = self._torch = import_torch("device=")
        self.linalg = torch.linalg
        try:
            self._device = torch.device(device)
        except (RuntimeError, TypeError) as error:
            raise ValueError(f"device={device!r} is no device of PyTorch's; give 'cpu', 'cuda' or 'cuda:1'") from error
        if self._device.type == "cuda" and (self._device.index or 0) >= (count := torch.cuda.device_count()):
            raise ValueError(
                f"device={device!r} is missing: PyTorch {torch.__version__} finds {count} CUDA GPUs here; "
                "leave device= out to run on the CPU"
            )
        try:
            torch.zeros(1, dtype=torch.float64, device=self._device).item()
        except (AssertionError, ImportError, RuntimeError, TypeError) as error:  # each backend has its own
            cause = str(error).partition("\n")[0]
            raise ValueError(f"device={device!r} is missing, or cannot compute in float64: {cause:.200}") from error

    def take(self, values: Any) -> Any:
        torch = self._torch
        if isinstance(values, DeviceBatch):
            values = values.tensor
        elif isinstance(values, np.ndarray):
            # PyTorch takes no negative strides or read-only memory, and lacks most operations on unsigned integers.
            known = values.dtype.name in _TYPES
            values = torch.from_numpy(np.require(values, values.dtype if known else float, ["C", "A", "W"]))
        # Widened after the move, so that fewer bytes cross the bus.
        wide = torch.complex128 if values.is_complex() else torch.float64
        return values.to(self._device).to(wide, memory_format=torch.contiguous_format)

    def fetch(self, array: Any, dtype: DType | None = None) -> Array:
        return np.ascontiguousarray(array.numpy(force=True), dtype)

    def squared_norms(self, matrix: Any) -> Array:
        return self.fetch(self.linalg.vector_norm(matrix, dim=1) ** 2)


def check_quantize(quantize: object) -> None:
    if quantize:
        raise ValueError("device= runs the paper's method, so it needs quantize=False; the default codec is for CPUs")


def device_for(device: Any, quantize: object = False, group: Group = ALONE) -> Device | None:
    """`quantize` and `group` are those of the stream that is to use it."""
    if device is None:
        return None
    check_quantize(quantize)
    if group is not ALONE:
        raise ValueError("device= cannot be combined with comm=; give each process a stream of its own")
    return Device(device)


def left_in_place(given: Any) -> Any:
    """A PyTorch tensor as a `DeviceBatch`, or as an array if float64 cannot hold its type. Anything else as it is."""
    if (torch := sys.modules.get("torch")) is None or not torch.is_tensor(given):
        return given
    name = _TYPES.get(str(given.dtype).removeprefix("torch."))
    return given.numpy(force=True) if name is None else DeviceBatch(given.detach(), np.dtype(name))
