"""HT-RISE as a scikit-learn transformer."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from htrise._api import assembly
from htrise._api.basis import Basis
from htrise._api.batching import BATCH_VALUES, even_batch_size
from htrise._api.stream import Stream
from htrise._arguments import as_numpy, integer
from htrise._threads import check_threads
from htrise._types import Array, Shape

try:
    from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
    from sklearn.utils.validation import check_array, check_is_fitted, validate_data
except ImportError as error:
    raise ImportError("htrise.sklearn needs scikit-learn 1.6 or later: pip install -U scikit-learn") from error

__all__ = ["HTRise"]


class HTRise(ClassNamePrefixFeaturesOutMixin, TransformerMixin, BaseEstimator):  # type: ignore[misc]
    """Maps samples to their latents in hierarchical Tucker bases, which grow to hold the training data within `rtol`.

    X has shape (n_samples, n_features), or (n_samples, *sample_shape). The data is not centred, and is not kept.

    Args:
        rtol: The relative error to allow on the training data: 0 < rtol < 1.
        sample_shape: The axes of a sample that comes as a flat row, in C order.
        max_rank: Cuts the ranks that `transform` uses, and with them its width, to the directions that hold the most
            of the training data's energy. The error may then exceed `rtol`.
        batch_size: The samples in each update. By default, equal batches of up to 2**25 values.
        bound: As for `htrise.Stream`, as are `field_axis`, `reshape`, `tree`, `budget` and `threads`.

    Attributes:
        basis_: The `htrise.Basis` behind `transform` and `inverse_transform`.
        n_components_: The width of `transform`'s result. Only `fit` and `partial_fit` change it.
        n_features_in_: The values in a sample.
        n_samples_seen_: The samples since the last `fit`, with its own.
    """

    basis_: Basis
    n_samples_seen_: int

    def __init__(
        self,
        rtol: float = 0.01,
        *,
        sample_shape: Sequence[int] | None = None,
        max_rank: int | None = None,
        batch_size: int | None = None,
        bound: str = "sample",
        field_axis: int | None = None,
        reshape: Sequence[int] | None = None,
        tree: str | Sequence[Any] | None = None,
        budget: str = "sequential",
        threads: int | None = None,
    ) -> None:
        self.rtol, self.sample_shape, self.max_rank, self.batch_size = rtol, sample_shape, max_rank, batch_size
        self.bound, self.field_axis, self.reshape, self.tree, self.budget = bound, field_axis, reshape, tree, budget
        self.threads = threads

    def fit(self, X: Any, y: Any = None) -> "HTRise":
        """Start anew, and grow the bases on X a batch at a time."""
        for name in ("basis_", "n_components_", "n_samples_seen_", "_whole", "_energy", "_row_shape"):
            self.__dict__.pop(name, None)
        return self.partial_fit(X)

    def partial_fit(self, X: Any, y: Any = None) -> "HTRise":
        """Grow the bases until they hold X too. The options are those of the first call."""
        first = not self.__sklearn_is_fitted__()
        rows, given = self._rows(X, first)
        start = self._options(given) if first else self._whole
        energy = None if first else self._energy
        shape = start.sample_shape if isinstance(start, Basis) else start["sample_shape"]
        step = even_batch_size(len(rows), shape, BATCH_VALUES) if self.batch_size is None else self.batch_size
        max_rank = None if self.max_rank is None else integer("max_rank", self.max_rank, least=1)
        for at in range(0, len(rows), integer("batch_size", step, least=1)):
            batch = rows[at : at + step].reshape(-1, *shape)
            start = assembly.grown(start, batch, check_threads(self.threads))
            energy = assembly.energy_with(energy, start, batch)
        assert isinstance(start, Basis)
        assert energy is not None
        self.basis_ = start if max_rank is None else start._cut(energy, max_rank)
        self._energy: Any = energy
        self._whole: Basis = start
        self._row_shape: Shape = given if first else self._row_shape
        self.n_components_ = math.prod(self.basis_.latent_shape)
        self.n_samples_seen_ = len(rows) + (0 if first else self.n_samples_seen_)
        return self

    def transform(self, X: Any) -> Array:
        """The latents of X, flat: (n_samples, n_components_)."""
        check_is_fitted(self)
        rows, _ = self._rows(X, False)
        return self.basis_.encode(rows.reshape(-1, *self.basis_.sample_shape)).reshape(len(rows), self.n_components_)

    def inverse_transform(self, X: Any) -> Array:
        """The samples of these latents, in the shape that the first training data had."""
        check_is_fitted(self)
        rows = check_array(as_numpy(X), ensure_min_features=0)
        if rows.shape[1] != self.n_components_:
            raise ValueError(
                f"X has {rows.shape[1]} columns, but transform now gives {self.n_components_}; "
                "transform the samples again if the bases have grown since"
            )
        latents = rows.reshape(len(rows), *self.basis_.latent_shape)
        return self.basis_.decode(latents).reshape(len(rows), *self._row_shape)

    def _rows(self, X: Any, first: bool) -> tuple[Array, Shape]:
        """X as a checked matrix, and the shape that its samples came in."""
        X, shape = as_numpy(X), None
        if getattr(X, "ndim", 0) > 2 or (isinstance(X, list | tuple) and X and np.ndim(X[0]) > 1):
            X = np.asarray(X)
            X, shape = X.reshape(len(X), math.prod(X.shape[1:])), X.shape[1:]
            if not first and shape not in (self._row_shape, self.basis_.sample_shape):
                raise ValueError(f"X's samples have shape {shape}, not {self.basis_.sample_shape}; give that, or rows")
        rows = validate_data(self, X, reset=first)
        return rows, shape or rows.shape[1:]

    def _options(self, given: Shape) -> dict[str, Any]:
        """The checked options of a stream, for X whose samples have the shape `given`."""
        options = {name: getattr(self, name) for name in ("rtol", "bound", "field_axis", "reshape", "tree", "budget")}
        asked = given if self.sample_shape is None else self.sample_shape
        shape = Stream(0, sample_shape=asked, threads=1).options["sample_shape"]
        if math.prod(shape) != math.prod(given):
            raise ValueError(f"sample_shape={shape} does not hold X's {math.prod(given)} features; give one that does")
        options = Stream(**options, quantize=False, sample_shape=shape, threads=1).options
        if not options["rtol"]:
            raise ValueError("rtol=0 has no bases to learn; give an rtol above 0")
        return options

    @property
    def _n_features_out(self) -> int:
        return self.n_components_

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "basis_")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
