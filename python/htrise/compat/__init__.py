"""The interface of `htucker`, the package of HT-RISE's authors, on htrise's kernels: `import htrise.compat as ht`.

As there, the batch axis is last, reshapes are in Fortran order, and `rtol` bounds each batch as a whole.
"""

from htrise._version import __version__
from htrise.compat.core import TuckerCore, TuckerLeaf
from htrise.compat.decomposition import hosvd, hosvd_only_for_dimensions, truncated_svd
from htrise.compat.ht import HTucker
from htrise.compat.tree import Node, Tree, createDimensionTree
from htrise.compat.utils import (
    NotFoundError,
    convert_to_base2,
    create_permutations,
    mode_n_product,
    mode_n_unfolding,
    split_dimensions,
)

__all__ = [
    "HTucker",
    "Node",
    "NotFoundError",
    "Tree",
    "TuckerCore",
    "TuckerLeaf",
    "__version__",
    "convert_to_base2",
    "createDimensionTree",
    "create_permutations",
    "hosvd",
    "hosvd_only_for_dimensions",
    "mode_n_product",
    "mode_n_unfolding",
    "split_dimensions",
    "truncated_svd",
]
