"""The precision of climsim-mini, which is also that of everything the host hands out.

The reference run is driven by the rounded targets, so the stored ones replay it to the bit, and
a coupled model sees inputs rounded just as those it was trained on.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from subgridbench.coupled.host import Fields

_EXPONENT = np.uint32(0x7F800000)  # the bits of a float32 that hold it


class Precision(NamedTuple):
    """A value keeps `bits` mantissa bits, but no bit worth less than 2 ** `finest` SI units."""

    bits: int
    finest: int


_FLUX = Precision(9, -3)
_FRACTION = Precision(8, -8)
_MEMORY = {
    "state_t_dyn": Precision(4, -21),
    "state_q0_dyn": Precision(4, -34),
    "state_u_dyn": Precision(4, -19),
    "state_t_prvphy": Precision(4, -23),
    "state_q0001_prvphy": Precision(4, -34),
}
PRECISION = {
    # In the median, one step changes temperature by 0.006 K and humidity by a part in a thousand.
    "state_t": Precision(23, -11),
    "state_q0001": Precision(13, -27),
    "state_u": Precision(7, -4),
    "state_v": Precision(7, -4),
    "state_ps": Precision(23, 1),
    "pbuf_SOLIN": _FLUX,
    "pbuf_LHFLX": _FLUX,
    "pbuf_SHFLX": _FLUX,
    "pbuf_TAUX": Precision(7, -13),
    "pbuf_TAUY": Precision(7, -13),
    "cam_in_ASDIR": _FRACTION,
    "cam_in_LWUP": Precision(12, -3),
    "cam_in_ICEFRAC": _FRACTION,
    "cam_in_LANDFRAC": _FRACTION,
    "cam_in_OCNFRAC": _FRACTION,
    **_MEMORY,
    **{f"tm_{name}": precision for name, precision in _MEMORY.items()},
    "ptend_t": Precision(7, -25),
    "ptend_q0001": Precision(7, -38),
    "cam_out_NETSW": _FLUX,
    "cam_out_FLWDS": _FLUX,
    "cam_out_PRECC": Precision(9, -38),
}


def rounded(fields: Mapping[str, NDArray[np.float32]]) -> Fields:
    """New arrays, each rounded to the nearest value of its precision. NaN and infinity stay."""
    return {name: _round(values, PRECISION[name]) for name, values in fields.items()}


def _round(values: NDArray[np.float32], precision: Precision) -> NDArray[np.float32]:
    leading = (np.asarray(values, np.float32).view(np.uint32) & _EXPONENT).view(np.float32)
    # The worth of the last kept bit. The upper limit is for infinity, which would give NaN.
    last = (leading * np.float32(2.0**-precision.bits)).clip(2.0**precision.finest, 2.0**127)
    return np.rint(values / last) * last
