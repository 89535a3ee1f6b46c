"""`save_dataset`: what `htrise compress` does, for xarray's data in memory or under Dask."""

import os
import re
from collections import defaultdict
from collections.abc import Mapping
from typing import Any

from htrise._api.file import File
from htrise._api.loss import Loss
from htrise._api.processes import ALONE
from htrise._api.safe_writing import all_or_nothing, replacement
from htrise._arguments import integer, is_sequence
from htrise._types import Path

_LABEL = "the data set"
# The shared code words its advice for the command.
_IN_PYTHON = {
    r"--batch-axis": "batch_dim",
    r"--rtol R": "rtol",
    r",? (or|and) (choose with )?--var|; leave out --var": "",
}


def save_dataset(
    dataset: Any,
    path: Path,
    rtol: float | Mapping[str, float] | None = None,
    *,
    append: bool = False,
    batch_dim: str | None = None,
    batch_size: int | None = None,
    threads: int | None = None,
    **options: Any,
) -> None:
    """Write an xarray Dataset, DataArray or DataTree to a file, as `htrise compress` would. It needs xarray.

    Coordinates, times, flags and small variables are kept exactly, and the others within their bounds. Arrays that Dask
    or a file backs are read a batch at a time. If it fails, a file that was there stays as it was. It warns if a
    bound erases a variable, or much of its variation.

    Args:
        dataset: The data. In a DataTree, a variable's name is "group/name".
        path: The .htr file.
        rtol: As for `Stream`, as are `max_error` and the other options. Each is one value for all variables, or a
            mapping from their names to values. A variable's own bound holds beside those of other kinds for all.
        append: Add to the file if there is one, and do not replace it. Options left out then come from the file.
        batch_dim: The dimension that counts samples, or "new" if the whole data set is one. By default it is time,
            or else the first dimension of the largest variable.
        batch_size: The samples in each append. By default, equal batches of up to 2**24 values a variable.
        threads: As for `Stream`.

    Raises:
        ValueError: A variable has no bound, a bound names no variable, or the data do not fit the file's.
    """
    # Not at the top, as `import htrise` would then load every format's module.
    from htrise._datasets import preparing, storing
    from htrise._datasets.appending import appending
    from htrise._datasets.loss import add_appended, warn_of_loss
    from htrise._datasets.options import VariableOptions
    from htrise._formats import xarray
    from htrise._formats.source import ChoiceError, Input

    path = os.path.expanduser(os.fsdecode(path))
    size = None if batch_size is None else integer("batch_size", batch_size, least=1)
    losses = defaultdict[str, Loss](Loss)

    def watch(appended: storing.Appended) -> None:
        add_appended(losses[appended.job.stream.name], appended)

    try:
        by_name = {option: _by_name(value) for option, value in {"rtol": rtol, **options}.items()}
        request = preparing.Request(path, VariableOptions(by_name), batch_axis=batch_dim)
        given = [Input(_LABEL, xarray.contents(dataset, _LABEL))]
        if append and os.path.exists(path):
            with all_or_nothing(file := File(path, "a", threads=threads)):
                blank = preparing.is_blank(file)
                jobs = preparing.NewFile(given, request).write(file) if blank else appending(file, given, request)
                storing.append_all(file, jobs, size, watch=watch)
        else:
            new = preparing.NewFile(given, request)
            with replacement(path, threads, ALONE) as file:
                jobs = new.write(file)
                storing.append_all(file, jobs, size, watch=watch)
    except (ChoiceError, ValueError) as error:
        message = str(error)
        for pattern, words in _IN_PYTHON.items():
            message = re.sub(pattern, words, message)
        if isinstance(error, ValueError) and message == str(error):
            raise
        raise ValueError(message) from None
    for job in jobs:
        warn_of_loss(job.stream.name, losses[job.stream.name], job.variable)


def _by_name(value: Any) -> dict[str | None, Any]:
    given = value if isinstance(value, Mapping) else {None: value}
    return {
        None if name is None else str(name).removeprefix("/"): tuple(own) if is_sequence(own) else own
        for name, own in given.items()
    }
