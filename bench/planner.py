"""The planned layout's element ratio beside those of layouts that one would try by hand."""

from collections.abc import Iterable, Iterator
from typing import Any

import htrise
from htrise._model.default_layout import plan_layout
from htrise._types import Shape

from .output import table
from .workloads import Workload

_SIDES = (2, 4, 8)


def _by_hand(shape: Shape, reshape: Shape) -> Iterator[tuple[str, dict[str, Any]]]:
    yield "short modes", {"reshape": reshape}
    yield "balanced", {"tree": "balanced"}
    yield "Tucker", {"tree": "flat"}
    if not 2 <= len(shape) <= 3:  # more axes make the nodes below too large
        return
    for axis in range(len(shape)):
        yield f"axis {axis} apart", {"tree": (axis, tuple(other for other in range(len(shape)) if other != axis))}
    for side in _SIDES:
        for count in range(2, len(shape) + 1):
            if not any(size % side for size in shape[:count]):
                modes = (*(mode for size in shape[:count] for mode in (size // side, side)), *shape[count:])
                places = tuple(range(0, 2 * count, 2))
                patch = tuple(mode for mode in range(len(modes)) if mode not in places)
                yield f"patches of {side}", {"reshape": modes, "tree": (places, patch)}
                yield f"patches of {side}, flat", {"reshape": modes, "tree": (*places, patch)}


def _ratio(workload: Workload, **layout: Any) -> float:
    stream = htrise.Stream(workload.rtol, bound="batch", quantize=False, **layout)
    for batch in workload.batches:
        stream.append(batch)
    return stream.element_ratio


def run(workloads: Iterable[Workload]) -> None:
    rows = []
    for workload in workloads:
        shape = workload.batches[0].shape[1:]
        planned, plain = _ratio(workload), plan_layout(shape)
        alone = _ratio(workload, reshape=plain.reshape, tree=plain.tree)
        best, name = max((_ratio(workload, **layout), name) for name, layout in _by_hand(shape, workload.reshape))
        rows.append([workload.name, f"{planned:.1f}", f"{alone:.1f}", f"{best:.1f}", name, f"{planned / best:.2f}"])
    header = ["stream", "planned", "from the shape alone", "best by hand", "which", "planned / best"]
    table("Element ratios by layout", header, rows)
