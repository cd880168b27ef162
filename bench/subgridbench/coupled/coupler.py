"""A model of the contract as the host's physics."""

import torch
from torch import Tensor

from subgridbench.coupled.host import Fields, Host, State
from subgridbench.coupled.ranges import Ranges
from subgridbench.coupled.run import Physics
from subgridbench.models.contract import BoundModel
from subgridbench.models.device import seed_generators
from subgridbench.models.spec import Spec
from subgridbench.physics.vertical import Columns
from subgridbench.tasks import get_task

_UNWATCHED = Ranges({})


def model_inputs(host: Host, state: State, spec: Spec) -> dict[str, Tensor]:
    """The track's inputs for every column, as new tensors, rounded and derived as in the store."""
    derived = get_task(spec.task).derived
    rules = {name: derived[name] for name in spec.inputs if name in derived}
    needed = {"state_ps", *spec.inputs, *(need for rule in rules.values() for need in rule.needs)}
    given = host.inputs(state, needed - set(rules))
    fields = {name: torch.from_numpy(values) for name, values in given.items()}
    places = (torch.tensor(values, dtype=torch.float32) for values in (host.latitude, host.area))
    columns = Columns(spec.grid, spec.time_step, fields["state_ps"], *places)
    fields |= {name: rule.compute(fields, columns) for name, rule in rules.items()}
    return {name: fields[name] for name in spec.inputs}


def model_physics(host: Host, model: BoundModel, ranges: Ranges = _UNWATCHED) -> Physics:
    """The model's outputs, or an ensemble's mean, exactly as it gives them.

    The memory holds the model's state, and the tally of the inputs that are outside `ranges`.
    """

    @torch.no_grad()
    def physics(state: State, memory: Fields) -> tuple[Fields, Fields]:
        # A seed for each step makes a stochastic model's draws the same in a resumed run.
        seed_generators(model.device, state.steps)
        inputs = model_inputs(host, state, model.spec)
        tally = ranges.tally(memory, inputs)  # first, as a model may edit its inputs
        before = {name: torch.from_numpy(memory[name]) for name in model.state}
        outputs, after = model.advance(inputs, before)
        return _arrays(outputs), _arrays(after) | tally

    return Physics(physics, _arrays(model.first_state(host.latitude.size)) | ranges.first_tally())


def _arrays(tensors: dict[str, Tensor]) -> Fields:
    return {name: values.detach().float().numpy() for name, values in tensors.items()}
