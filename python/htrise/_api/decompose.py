"""The plain hierarchical Tucker decomposition of one array: a sweep with no batch axis."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from htrise._codecs import intake
from htrise._codecs.options import check_options
from htrise._codecs.paper.decoding import RegionDecoder
from htrise._codecs.paper.fit import fit
from htrise._codecs.paper.method import Fitted, Method, method_for
from htrise._model.cores import Cores, mode_product
from htrise._model.fields import NonFiniteError
from htrise._model.layout import Geometry, Layout, given_layout
from htrise._threads import check_threads
from htrise._types import Array, DType, Shape


class Decomposition:
    """An array in hierarchical Tucker form. `decompose` makes one."""

    __module__ = "htrise"

    def __init__(self, fitted: Fitted, method: Method) -> None:
        self._cores, self._stored, self._error = fitted[:3]
        self._dtype, self._threads = method.dtype, method.threads

    @property
    def shape(self) -> Shape:
        """The array's shape."""
        return self._cores.geometry.sample_shape

    @property
    def dtype(self) -> DType:
        """The type of `full()`."""
        return self._dtype

    @property
    def error(self) -> float:
        """The relative error of `full()`."""
        return self._error

    @property
    def layout(self) -> Layout:
        """The modes' sizes and the tree."""
        return self._cores.geometry.layout

    @property
    def ranks(self) -> dict[tuple[int, ...], int]:
        """The rank of each node below the root, keyed by its modes."""
        return self._cores.ranks_by_modes()

    @property
    def cores(self) -> dict[tuple[int, ...], Array]:
        """Each node's core, as `Stream.cores`, and under all the modes the root's: an axis for each child."""
        root, maps = self._stored.latents.astype(float), self._stored.maps
        if maps is not None:
            root = root * maps[0, 0, 0] * maps[0, 0, 2]
        tree = self._cores.geometry.tree
        if len(tree.top) == 1:  # the one leaf has the root's key
            root = mode_product(root, [self._cores.arrays[0].T], self._threads)
        return self._cores.by_modes() | {tree.mode_order: root[0]}

    @property
    def element_ratio(self) -> float:
        """The array's values over the numbers in the cores."""
        stored = sum(core.size for core in self.cores.values())
        return math.prod(self.shape) / stored if stored else math.inf

    def full(self) -> Array:
        """The array, within `rtol`."""
        values = np.empty((1, *self.shape), self._dtype)
        RegionDecoder(self._cores, self._cores.generation, None, self._threads).decode(self._stored, None, values)
        return values[0, ...]

    def __repr__(self) -> str:
        return f"<htrise.Decomposition of shape {self.shape}, element ratio {self.element_ratio:.3g}>"


def decompose(
    array: Any,
    rtol: float | None = None,
    *,
    reshape: Sequence[int] | None = None,
    tree: str | Sequence[Any] | None = None,
    budget: str = "sequential",
    threads: int | None = None,
) -> Decomposition:
    """Decompose one array, within a relative error of `rtol`.

    Args:
        array: Any real array of finite values. No axis counts samples.
        rtol: The relative error to allow, in the Frobenius norm: 0 <= rtol < 1.
        reshape: The modes' sizes, a C-order reshape of the array. By default, its axes.
        tree: "balanced", the default; "flat" for Tucker; "train" for a tensor train; or nested tuples of modes.
        budget: As for `Stream`.
        threads: As for `Stream`.
    """
    array = intake.as_array(array)
    if rtol is None:
        raise TypeError("rtol is missing; give the relative error to allow, such as rtol=0.01")
    options = check_options(
        {"rtol": rtol, "sample_shape": array.shape, "reshape": reshape, "tree": tree, "budget": budget}
    )
    geometry = Geometry(array.shape, given_layout(array.shape, options.reshape, options.tree))
    dtype = intake.decoded_dtype(array.dtype)
    method = method_for(options.error_bound(), options.budget, dtype, geometry, None, check_threads(threads))
    try:
        values = intake.as_numbers(array[None])
        return Decomposition(fit(values, intake.loses_digits(array), Cores.empty(geometry), method, True), method)
    except NonFiniteError as error:
        raise NonFiniteError(error.kind, error.index[1:]) from None
