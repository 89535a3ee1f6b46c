"""Numbers that are names: indices, connectivity, categories and flags. An error of 1 makes them mean something else."""

import re

from htrise._formats import cf, groups
from htrise._formats.source import Source

# CF's flags, ragged arrays and gathering; UGRID; a picture's palette.
_DECLARING = {"flag_values", "flag_masks", "flag_meanings", "cf_role", "compress", "sample_dimension"}
_DECLARING |= {"instance_dimension", "start_index", "colormap"}
_STANDARD_NAME = re.compile(r"region|(area|soil|cloud)_type|land_cover(_lccs)?|\w+_(flag|binary_mask)|\w+ status_flag")
_NIFTI_LABELS = (1002, 1003, 2002)  # the intents of labels and of node indices
_NO_UNITS = {"", "1", "-", "~", "none", "unitless", "dimensionless", "n/a", "na", "index", "category", "flag"}
_NO_UNITS |= {"id", "ids", "code", "class", "classes", "categorical", "flags", "bit field", "bitmask"}
_IN_ANY_TYPE = re.compile(
    r"\b(categor(y|ies|ical)|class(es|ification)?|(bit|land|sea|landsea|[tuvf])?masks?|flags?|lsm|[ijk] index"
    r"|(soil|vegetation|precipitation|surface|cloud|ice|cover) type$|type of)\b"
)
_IN_INTEGERS = re.compile(
    r"\b(connect(ivity)?|ind(ex|ices)|idx|ids?|labels?|types?|codes?|regions?|seg(mentation)?|q[ac]|quality|status"
    r"|land ?(cover|use)|topology|edges|faces|triangles|elements?|nodes|vertices|neighbou?rs?)\b"
)
_MOST_CORNERS = 27  # of a mesh's cell


def are_names(name: str, source: Source, beside_floats: bool) -> bool:
    """By CF's attributes, or else, for what has no units, by the words of its name and by its shape."""
    attrs, units = source.attrs, cf.text(source.attrs, "units").lower()
    if _DECLARING & attrs.keys() or _STANDARD_NAME.fullmatch(cf.text(attrs, "standard_name")):
        return True
    if "code table" in units or (isinstance(intent := attrs.get("intent_code"), int) and intent in _NIFTI_LABELS):
        return True
    if source.dtype.kind not in "fiu" or units not in _NO_UNITS or cf.Encoding.of(source.dtype, attrs).packed:
        return False
    described = [groups.split(name)[1], cf.text(attrs, "long_name"), cf.text(attrs, "description")]
    phrases = [" ".join(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).lower())) for text in described]
    if any(map(_IN_ANY_TYPE.search, phrases)):
        return True
    is_table = (
        beside_floats and source.dtype.itemsize > 2 and len(source.shape) == 2 and min(source.shape) <= _MOST_CORNERS
    )
    return source.dtype.kind in "iu" and (is_table or any(map(_IN_INTEGERS.search, phrases)))
