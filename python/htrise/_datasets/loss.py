"""Tells what a bound has cost a variable, and warns if that is most of what the variable says."""

import math
import warnings

from htrise._api import comparison, inspection
from htrise._api.loss import FieldLoss, Loss, Variation
from htrise._api.processes import ALONE, Group
from htrise._datasets.storing import Appended
from htrise._formats.variable import Variable

# Of the errors' variation over the values': from these on, a variable is erased, or has lost much of its variation.
_ERASED, _MUCH = 0.9, 0.5
_LEAST_SAMPLES = 3  # that can show a variation in time
_MOST_FIELDS = 12  # that get a line each


def add_appended(loss: Loss, appended: Appended, group: Group = ALONE) -> None:
    """Decodes this process's share of a batch, unless that is lossless."""
    stream = appended.job.stream
    if (bound := inspection.last_bound(stream)).rtol:
        start = appended.start + group.share_of(range(len(stream) - appended.start)).start
        comparison.add_loss(loss, stream, start, appended.batch, bound)


def unit_of(variable: Variable) -> str:
    """To follow a number."""
    units = variable.attrs.get("units")
    return f" {units}" if isinstance(units, str) and units.strip() not in ("", "1") else ""


def describe_variation(variation: Variation, variable: Variable) -> str:
    parts = [f"{size:.3g}{unit_of(variable)} {where}".rstrip() for where, size in _kinds(variation, variable).items()]
    return " and ".join(parts) or "0"


def loss_lines(loss: Loss, variable: Variable) -> dict[str, str]:
    """By the field's label. Of many fields, those whose errors are largest beside their variation."""
    fields, unit = _labelled(loss), unit_of(variable)
    worst = sorted(fields, key=lambda label: -_share(fields[label].rms, fields[label].of_values.overall))
    return {
        label: f"largest {own.largest:.4g}{unit}, RMS {own.rms:.4g}{unit}; "
        f"the values vary by {describe_variation(own.of_values, variable)}"
        for label, own in fields.items()
        if label in worst[:_MOST_FIELDS]
    }


def warn_of_loss(name: str, loss: Loss, variable: Variable) -> None:
    """Once for a variable, of the first field that calls for it."""
    for label, own in _labelled(loss).items():
        if (harm := _harm(own, variable, loss.samples)) is not None:
            extent, evidence = harm
            advice = "give it a tighter bound, which `htrise advise` helps to choose"
            warnings.warn(f"the bound erases {extent}{name!r}{label}: {evidence}; {advice}", stacklevel=1)
            return


def _harm(own: FieldLoss, variable: Variable, samples: int) -> tuple[str, str] | None:
    unit = unit_of(variable)
    # The variation comes from some places only, which can miss rare peaks. The largest error does not.
    if _share(own.of_errors.overall, own.of_values.overall) >= _ERASED or own.largest >= own.high - own.low > 0:
        return (
            "",
            f"its values span {own.low:.3g} to {own.high:.3g}{unit}, and its errors reach {own.largest:.3g}{unit}",
        )
    errors = _kinds(own.of_errors, variable)
    for where, size in _kinds(own.of_values, variable).items():
        if _share(errors.get(where, 0), size) >= _MUCH and (where != "in time" or samples >= _LEAST_SAMPLES):
            evidence = f"its values vary by {size:.3g}{unit}, and its errors by {errors[where]:.3g}{unit}"
            return f"much of the variation {where} of ".replace("  ", " "), evidence
    return None


def _kinds(variation: Variation, variable: Variable) -> dict[str, float]:
    """The first axis of a variable with no batch axis is not time."""
    overall, in_time, in_space = variation
    kinds = {"": overall} if variable.is_static else {"in time": in_time, "in space": in_space}
    return {where: size for where, size in kinds.items() if not math.isnan(size)}


def _labelled(loss: Loss) -> dict[str, FieldLoss]:
    fields = loss.by_field()
    return {f", field {field}" * (list(fields) != [0]): own for field, own in fields.items()}


def _share(error: float, variation: float) -> float:
    return error / variation if variation > 0 else 0
