"""TorchScript in the order of variables that E3SM-MMF's coupler passes."""

from subgridbench.errors import UserError, listing
from subgridbench.models.card import ModelCard
from subgridbench.models.export import torchscript
from subgridbench.models.export.format import ExportFormat
from subgridbench.models.layouts import find_layout, lacking, names_of
from subgridbench.models.spec import Spec
from subgridbench.tasks import get_task
from subgridbench.tasks.climsim_flat import E3SM_LAYOUTS, E3SM_LEVELS
from subgridbench.tasks.flat import Layout


def _layout(spec: Spec, card: ModelCard, asked: Layout | None) -> Layout:
    layouts = [find_layout(name) for name in E3SM_LAYOUTS]
    members = card.members
    if asked not in (None, *layouts):
        raise UserError(f"E3SM passes {' or '.join(E3SM_LAYOUTS)}. Give one, or omit --layout.")
    if (spec.task, spec.levels, members) != (layouts[0].task, E3SM_LEVELS, None):
        raise UserError(
            f"E3SM loads a single {layouts[0].task} model on {E3SM_LEVELS} levels, and this is "
            f"{'an ensemble' if members else 'a model'} of {spec.task} on {spec.levels}. "
            "Train one on climsim-lite or climsim-low-res, or choose another --format."
        )
    if card.state:
        raise UserError(
            f"E3SM passes one tensor, and does not keep the model's state ({listing(card.state)}). "
            "Use --format torchscript with a --layout, and keep the state in the host."
        )
    task = get_task(spec.task)
    fits = (each for each in layouts if not lacking(task, spec.inputs, names_of(each.inputs)))
    return asked or next(fits, layouts[-1])


FORMAT = ExportFormat("torchscript", torchscript.content, _layout)
