"""The arguments of the generated subroutine `run`, and where each lies in the network's tensors."""

import math
import re
import unicodedata
from dataclasses import dataclass
from typing import Self

from subgridbench.models.export.network import Network
from subgridbench.models.layouts import names_of
from subgridbench.models.spec import Shape
from subgridbench.tasks import get_task
from subgridbench.tasks.definition import Variable

_TAKEN = (
    "init run finish wp nlev ncol time_step spin_up_calls level_a level_b network loaded device "
    "packed_in packed_out n_in n_out latitude expect forward mirror fail reshape shape size real "
    "real32 real64 error_unit driver"
)
"""The module's own names. Fortran does not tell upper case from lower."""
_LONGEST = 32


@dataclass(frozen=True)
class Argument:
    """One array. Its first axis is the column, and the rest are Python's in reverse.

    Attributes:
        variable: Its name in Python.
        axes: The sizes of the axes after the column.
        start: Its first place in the flat tensor, from 1.
        changes_sign: Whether it does so in the south, which the network sees mirrored.
    """

    variable: str
    name: str
    axes: Shape
    start: int
    about: str
    changes_sign: bool = False
    is_stencil: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.axes)

    @property
    def places(self) -> str:
        return f"{self.start}:{self.start + self.size - 1}"


@dataclass(frozen=True)
class Interface:
    """`state` lies after the inputs in one tensor, and after the outputs in the other."""

    module: str
    inputs: list[Argument]
    outputs: list[Argument]
    state: list[Argument]
    mirrors: bool
    """Whether `run` also takes the latitude, to mirror the southern hemisphere."""

    @classmethod
    def of(cls, network: Network) -> Self:
        spec, layout, task = network.spec, network.layout, get_task(network.spec.task)
        assert layout is not None
        module = _identifier(network.card.name.lower(), set()) + "_net"
        taken = {*_TAKEN.split(), module}

        def side(shapes: dict[str, Shape]) -> list[Argument]:
            found, start = [], 1
            for variable, shape in shapes.items():
                name, is_state = _identifier(variable, taken), variable in network.state
                axes = (math.prod(shape),) if is_state else shape[::-1]
                about = _STATE if is_state else _about(task.variables[variable], shape)
                around = len(shape) > 1 and not is_state
                turned = variable in task.mirrored
                found.append(Argument(variable, name, axes, start, about, turned, around))
                start += math.prod(shape)
            return found

        inputs = side({name: spec.inputs[name] for name in names_of(layout.inputs)})
        outputs = side(spec.targets)
        mirrors = bool(task.mirrored) and any(
            each.changes_sign or each.is_stencil for each in (*inputs, *outputs)
        )
        return cls(module, inputs, outputs, side(dict(network.state)), mirrors)

    @property
    def arguments(self) -> list[Argument]:
        return [*self.inputs, *self.state, *self.outputs]

    @property
    def widths(self) -> tuple[int, int, int]:
        """The values in one column's inputs, outputs and state."""
        sides = (self.inputs, self.outputs, self.state)
        inputs, outputs, state = (sum(each.size for each in side) for side in sides)
        return inputs, outputs, state


_STATE = "The network's own state, without units: (column, value). Keep it from call to call."


def _identifier(text: str, taken: set[str]) -> str:
    """A Fortran name that is not in `taken`, to which it is added."""
    plain = unicodedata.normalize("NFKD", text).encode("ascii", "ignore").decode()
    name = re.sub(r"\W+", "_", plain).strip("_")[:_LONGEST]
    name = name if name[:1].isalpha() else f"x_{name}".rstrip("_")
    while name.lower() in taken:
        name += "_"
    taken.add(name.lower())
    return name


def _about(variable: Variable, shape: Shape) -> str:
    words = variable.long_name
    axes = ["column", *["level"] * variable.profile, *["x", "y"] * (len(shape) > 1)]
    order = ", top level first" * variable.profile
    order += ", with x eastward and y northward" * (len(shape) > 1)
    units = "no units" if variable.units == "1" else variable.units
    return f"{words}{_sign(words)} [{units}]: ({', '.join(axes)}){order}."


def _sign(long_name: str) -> str:
    """The sign that a long name implies, unless it states one or has none."""
    if re.search("positive|negative|derivative", long_name):
        return ""
    if re.search("tendency|source|heating", long_name):
        return "; positive is an increase"
    way = re.search(r"\b(up|down|east|north)ward\b", long_name)
    return f"; positive {way[0]}" if way else ""
