"""TorchScript in the order of variables that E3SM-MMF's coupler passes, with its namelist.

The coupler is components/eam/src/physics/cam/mmf_nn_emulator.F90, in NVlabs/E3SM at bc6bf9a and in
the fork leap-stc/E3SM_nvlab at 6237ab5, which calls FTorch.
"""

from collections.abc import Mapping
from pathlib import Path

from subgridbench.errors import UserError, listing
from subgridbench.models.export import torchscript
from subgridbench.models.export.format import ExportFormat
from subgridbench.models.export.network import Network, coupler_of
from subgridbench.models.export.notes import host_notes, rules_left
from subgridbench.models.layouts import find_layout, lacking, layout_name, names_of, signature
from subgridbench.models.spec import Shape, Spec
from subgridbench.tasks import get_task
from subgridbench.tasks.flat import Layout

_COMBINATIONS = {"climsim-v2-rh": "v2", "climsim-v4": "v4"}
"""Each layout's cb_nn_var_combo. A model gets the first that has all of its inputs."""
_LEVELS = 60


def _layout(spec: Spec, state: Mapping[str, Shape], asked: Layout | None) -> Layout:
    layouts = [find_layout(name) for name in _COMBINATIONS]
    if asked not in (None, *layouts):
        raise UserError(f"E3SM passes {' or '.join(_COMBINATIONS)}. Give one, or omit --layout.")
    if (spec.task, spec.levels) != (layouts[0].task, _LEVELS):
        raise UserError(
            f"E3SM loads a {layouts[0].task} model on {_LEVELS} levels, and this is a model of "
            f"{spec.task} on {spec.levels}. Train one on climsim-lite or climsim-low-res, or use "
            "--format fortran."
        )
    if state:
        raise UserError(
            f"E3SM passes one tensor, and does not keep the model's state ({listing(state)}). Use "
            "--format fortran, and keep the state in the host."
        )
    task = get_task(spec.task)
    fits = (each for each in layouts if not lacking(task, spec.inputs, names_of(each.inputs)))
    return asked or next(fits, layouts[-1])


def _notes(network: Network, path: Path) -> list[str]:
    spec, layout = network.spec, network.layout
    assert layout is not None
    takes, gives = signature(layout, spec)
    quoted = str(path.resolve()).replace("'", "''")
    # The coupler has no setting for its other rules: it always applies them.
    tropopause = ".true." if coupler_of(spec).tropopause else ".false."
    namelist = [
        "&mmf_nn_emulator_nl",
        f" cb_torch_model = '{quoted}'",
        f" cb_nn_var_combo = '{_COMBINATIONS[str(layout_name(layout))]}'",
        f" inputlength = {takes[0][1]}",
        f" outputlength = {gives[0][1]}",
        " input_rh = .true.",
        f" cb_strato_water_constraint = {tropopause}",
        " cb_use_cuda = .false.",
        "/",
    ]
    notes = host_notes(network)
    if rules_left(network):
        notes.append("E3SM applies all of those itself, with the settings below.")
    return [
        *notes,
        f"Build E3SM with -DMMF_NN_EMULATOR, give it a time step of {spec.time_step:g} s, and add "
        "this to user_nl_eam:",
        "\n".join(["", *namelist, ""]),
        "Leave out cb_use_cuda in NVlabs/E3SM, which does not know it. In the forks that use "
        "FTorch it is true by default, which needs a GPU.",
    ]


FORMAT: ExportFormat = ExportFormat(
    "torchscript", torchscript.content, _layout, _notes, for_host=True
)
