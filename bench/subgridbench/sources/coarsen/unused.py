"""Naming the fields of a source that were left unused, so that none is lost in silence."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass

from subgridbench.errors import listing
from subgridbench.sources.coarsen.quantities import QUANTITIES, WHOLES, description, resembled
from subgridbench.sources.signs import Stated

_MOST_LISTED = 40
_OTHER_FORMS = (
    {"omega", "w"},
    {"temperature", "potential_temperature"},
    {"humidity", "mixing_ratio"},
)
_MASS_FRACTION = re.compile(r"k?g\W*(per\W*)?k?g(\W*-1)?\W*", re.IGNORECASE)
_NOT_CONDENSATE = re.compile(r"ozone|o3|co2|aerosol|dust|salt|carbon|sul[fp]|saturat|total water")


@dataclass(frozen=True)
class Unused:
    stated: Stated
    layered: bool


def name_unused(
    fields: Sequence[Unused],
    wanted: Collection[str],
    read: Collection[str],
    named: Collection[str],
    *,
    one_level: bool = False,
) -> tuple[list[str], list[str]]:
    """Notes and warnings. A field gets a warning if the task might have been different with it.

    `wanted` are the quantities that the task can use, `read` those that were found, and `named`
    those that the user chose or left out.
    """
    settled = {*read, *named}
    settled.update(*(forms for forms in _OTHER_FORMS if forms & settled))
    for whole, parts in WHOLES.items():
        settled.update(parts if whole in settled else [whole] * (set(parts[:2]) <= settled))
    alike, water, others = defaultdict(list), [], []
    for name, field in {field.stated.name: field for field in fields}.items():
        attrs = field.stated.attrs
        quantity = resembled(name, attrs)
        fits = quantity is not None and (one_level or QUANTITIES[quantity].profile == field.layered)
        if quantity and fits and quantity in wanted and quantity not in settled:
            alike[quantity].append(name)
        elif quantity is None and "cloud_liquid" in wanted and _may_be_water(field):
            water.append(name)
        else:
            others.append(name)
    warnings = [
        f"{listing(names)} may hold {quantity}, but {'is' if len(names) == 1 else 'each is'} not "
        f"read. To use it, add --variable {quantity}={names[0]}; to leave it out without this "
        f"warning, --variable {quantity}="
        for quantity, names in alike.items()
    ]
    if water and "cloud_condensate" not in settled:
        warnings.append(
            f"Mass fractions that are not read: {listing(water)}. If one is cloud water or "
            f"precipitation, name it, as in --variable cloud_liquid={water[0]}"
        )
    else:
        others += water
    notes = [f"Fields that are not used: {listing(others, _MOST_LISTED)}."] if others else []
    return notes, warnings


def _may_be_water(field: Unused) -> bool:
    text = f"{field.stated.name.lower()} {description(field.stated.attrs)}"
    fraction = _MASS_FRACTION.fullmatch(str(field.stated.attrs.get("units")).strip())
    return field.layered and bool(fraction) and not _NOT_CONDENSATE.search(text)
