"""The mathematics in slow, obvious NumPy, which the library is tested against."""

import math
from fractions import Fraction

import numpy as np

# Kernels. Axis 0 counts samples, and `first` and `last` count the axes after it.


def unfold(array, first, last):
    """The float64 matrix with axes [first, last) as rows."""
    rows = range(1 + first, 1 + last)
    moved = np.moveaxis(np.asarray(array, float), rows, range(len(rows)))
    return moved.reshape(math.prod(moved.shape[: len(rows)]), math.prod(moved.shape[len(rows) :]))


def fold(matrix, like, first, last, shape):
    """Undoes `unfold` of an array of shape `like`, with axes of `shape` for the rows."""
    array = matrix.reshape(*shape, *like[: 1 + first], *like[1 + last :])
    return np.moveaxis(array, range(len(shape)), range(1 + first, 1 + first + len(shape)))


def contract(array, steps, product=np.matmul):
    array = np.asarray(array, float)
    for first, last, shape, matrix in steps:
        array = fold(product(matrix, unfold(array, first, last)), array.shape, first, last, shape)
    return array


def gram(array, first, last, weights=None):
    if weights is not None:
        array = array * np.reshape(weights, (-1, *[1] * (array.ndim - 1)))
    matrix = unfold(array, first, last)
    return matrix @ matrix.T


def residual(array, first, last, basis):
    return array - contract(array, [(first, last, array.shape[1 + first : 1 + last], basis.T @ basis)])


def truncate(matrix, allowance):
    """The fewest left singular vectors, as columns, that leave out at most `allowance`; and what they leave."""
    vectors, values, _ = np.linalg.svd(matrix, full_matrices=False)
    rank = min(rank for rank in range(len(values) + 1) if np.sum(values[rank:] ** 2) <= allowance)
    return vectors[:, :rank], np.sum(values[rank:] ** 2)


def contract_to_the_bit(array, steps, dtype, run):
    """The defined order, in exact fractions: runs of fused multiply-adds from zero, and the runs added in order."""
    digits = np.finfo(dtype).nmant + 1

    def rounded(value):
        exponent = value.numerator.bit_length() - value.denominator.bit_length() + 1  # the denominator is 2**n
        spacing = Fraction(2) ** (exponent - digits)
        return round(value / spacing) * spacing  # ties go to even

    def dot(factors, values):
        total = Fraction(0)
        for start in range(0, len(values), run):
            partial = Fraction(0)
            for factor, value in zip(factors[start : start + run], values[start : start + run], strict=True):
                partial = rounded(Fraction(factor) * Fraction(value) + partial)
            total = rounded(total + partial)
        return float(total)

    def product(matrix, unfolding):
        return np.array(
            [[dot(row, column) for column in unfolding.T.tolist()] for row in matrix.astype(dtype).tolist()]
        )

    return contract(array.astype(dtype), steps, product).astype(dtype)


# The method. A node is a mode's number or a tuple of nodes, and its core is keyed by its modes.


def modes_of(node):
    return (node,) if isinstance(node, int) else tuple(mode for child in node for mode in modes_of(child))


def layers_of(tree):
    """The nodes below the root, deepest first."""
    deeper = tuple(child for node in tree if not isinstance(node, int) for child in node)
    return [*(layers_of(deeper) if deeper else []), list(tree)]


def expand(latents, cores, tree):
    """From (samples, *the ranks of the root's children) to (samples, *modes), through cores with the rank last."""
    array, axes = np.asarray(latents, float), list(tree)
    for layer in reversed(layers_of(tree)):
        for node in layer:
            core, at = cores[modes_of(node)], axes.index(node)
            matrix = core.reshape(math.prod(core.shape[:-1]), core.shape[-1])
            array = contract(array, [(at, at + 1, core.shape[:-1], matrix)])
            axes[at : at + 1] = [node] if isinstance(node, int) else node
    return array.transpose(0, *(1 + axes.index(mode) for mode in range(len(axes))))


class Rise:
    """BHT-l2r on the first batch and HT-RISE on later ones, under the paper's bound on each batch."""

    def __init__(self, shape, tree, rtol, budget):
        self.shape, self.tree, self.rtol, self.budget = shape, tree, rtol, budget
        self.nodes = [node for layer in layers_of(tree) for node in layer]
        self.cores = {}
        for node in self.nodes:
            self.cores[modes_of(node)] = np.empty((*self._rows(node), 0))

    @property
    def ranks(self):
        return {modes: core.shape[-1] for modes, core in self.cores.items()}

    def append(self, batch):
        """Grow the cores if they must, and return the batch's latents."""
        allowance = self.rtol**2 * np.sum(batch**2)
        if np.sum((batch - self.decode(self.encode(batch))) ** 2) > allowance:
            self._sweep(batch, allowance)
        return self.encode(batch)

    def encode(self, batch):
        array, axes = self._leaves(batch)
        for node in self.nodes:
            array = self._project(array, axes, node)
        return array

    def decode(self, latents):
        ranks = [self.ranks[modes_of(node)] for node in self.tree]
        return expand(pad(latents, (len(latents), *ranks)), self.cores, self.tree)

    def _sweep(self, batch, allowance):
        array, axes = self._leaves(batch)
        stages = [[node] for node in self.nodes] if self.budget == "sequential" else layers_of(self.tree)
        to_come, used = len(self.nodes), 0
        for stage in stages:
            share = allowance / len(self.nodes) if self.budget == "uniform" else max(allowance - used, 0) / to_come
            for node in stage:
                basis, matrix = self._basis(node), unfold(array, *self._span(axes, node))
                fresh, _ = truncate(matrix - basis @ (basis.T @ matrix), share)
                for _ in range(2):  # small residuals magnify rounding
                    fresh = np.linalg.qr(fresh - basis @ (basis.T @ fresh))[0]
                self.cores[modes_of(node)] = np.hstack([basis, fresh]).reshape(*self._rows(node), -1)
            for node in stage:
                used += np.sum(residual(array, *self._span(axes, node), self._basis(node).T) ** 2)
                array = self._project(array, axes, node)
            to_come -= len(stage)

    def _leaves(self, batch):
        axes = list(modes_of(self.tree))
        return batch.transpose(0, *(1 + mode for mode in axes)), axes

    def _rows(self, node):
        return (self.shape[node],) if isinstance(node, int) else tuple(self.ranks[modes_of(child)] for child in node)

    def _basis(self, node):
        """With zero rows for its children's newer columns."""
        core, rows = self.cores[modes_of(node)], self._rows(node)
        return pad(core, (*rows, core.shape[-1])).reshape(math.prod(rows), core.shape[-1])

    def _span(self, axes, node):
        children = (node,) if isinstance(node, int) else node
        return axes.index(children[0]), axes.index(children[-1]) + 1

    def _project(self, array, axes, node):
        (first, last), basis = self._span(axes, node), self._basis(node)
        axes[first:last] = [node]
        return contract(array, [(first, last, basis.shape[1:], basis.T)])


def pad(array, shape):
    result = np.zeros(shape, array.dtype)
    result[tuple(map(slice, array.shape))] = array
    return result


# The bound


def relative_errors(original, decoded, *, bound="sample", field_axis=None, normalize=None):
    """The figures that rtol bounds: one for each sample and field, or one for the batch."""
    axis = field_axis if bound == "sample" or normalize else None

    def by_field(array):
        array = np.asarray(array).astype(np.longdouble)
        array = array[:, None] if axis is None else np.moveaxis(array, 1 + axis % (array.ndim - 1), 1)
        return array.reshape(*array.shape[:2], -1)

    def norms(array, axis):
        peak = np.abs(array).max(axis=axis, keepdims=True)
        return peak * np.sqrt(np.sum((array / np.where(peak > 0, peak, 1)) ** 2, axis=axis, keepdims=True))

    values = by_field(original)
    errors = by_field(decoded) - values
    if normalize is not None:
        constant = np.ptp(values, axis=-1, keepdims=True) == 0
        if normalize == "zscore":
            values = values - values[..., :1]  # so that a large offset does not round the mean
            values = values - values.mean(axis=-1, keepdims=True)
        scale = np.abs(values).max(axis=-1, keepdims=True) if normalize == "maxabs" else norms(values, -1)
        scale = np.where(constant, 1, scale / (math.sqrt(values.shape[-1]) if normalize == "zscore" else 1))
        values, errors = np.where(constant, 0, values / scale), errors / scale
    over = -1 if bound == "sample" else None
    wrong, size = norms(errors, over), norms(values, over)
    with np.errstate(divide="ignore", over="ignore"):
        return np.divide(wrong, size, out=np.zeros_like(wrong), where=wrong != 0)[..., 0].astype(float)
