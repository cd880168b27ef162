"""Ridge regression of a network's last linear layer, in closed form from streamed sums."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from subgridbench.data.store import Store
from subgridbench.errors import UserError
from subgridbench.models.normalise import Normalised
from subgridbench.models.spec import flatten, unflatten
from subgridbench.physics.tensors import precise
from subgridbench.progress import progress
from subgridbench.training.ranks import Ranks

PENALTIES = torch.logspace(-7, 2, 28, dtype=torch.float64)


@dataclass(frozen=True)
class _Moments:
    """Area-weighted means of x x' and x y', where x is the features and then a one."""

    xx: Tensor
    xy: Tensor


@torch.no_grad()
def fit_ridge(model: Normalised, store: Store, ranks: Ranks) -> None:
    """Set the layer's weights, with the penalty of each target variable chosen on val."""
    layers = [module for module in model.network.modules() if isinstance(module, nn.Linear)]
    spec = model.spec
    if not layers or layers[-1].out_features != spec.output_size or layers[-1].bias is None:
        raise UserError(_NEEDS_LINEAR)
    layer = layers[-1]
    train, val = (_moments(model, layer, store, split, ranks) for split in ("train", "val"))
    mean_x, mean_y = train.xx[-1, :-1], train.xy[-1]
    values, vectors = torch.linalg.eigh(train.xx[:-1, :-1] - mean_x.outer(mean_x))
    projected = vectors.T @ (train.xy[:-1] - mean_x.outer(mean_y))

    def solve(penalty: Tensor) -> Tensor:
        """With one penalty, or one for each output. The intercept is not penalised."""
        slopes = vectors @ (projected / (values.clamp(min=0)[:, None] + penalty))
        return torch.cat([slopes, (mean_y - mean_x @ slopes)[None]])

    # The val error of each output in physical units, less a term that no penalty changes.
    errors = torch.stack([(w * (val.xx @ w - 2 * val.xy)).sum(0) for w in map(solve, PENALTIES)])
    errors *= model.output_scale.cpu().double() ** 2
    chosen = {}
    for name, error in unflatten(errors, spec.targets).items():
        total = error @ spec.layer_mass.double() if spec.targets[name] else error
        chosen[name] = PENALTIES[total.argmin()].expand(spec.targets[name])
    solution = solve(flatten(chosen, spec.targets))
    layer.weight.copy_(solution[:-1].T.float())
    layer.bias.copy_(solution[-1].float())


_NEEDS_LINEAR = (
    "The method 'ridge' needs a network that returns spec.unflatten of its last nn.Linear, which "
    "has a bias. Change the network, or use the method 'gradient'."
)


def _moments(
    model: Normalised, layer: nn.Linear, store: Store, name: str, ranks: Ranks
) -> _Moments:
    spec, split, device = model.spec, store.split(name), model.output_scale.device
    xx = torch.zeros(layer.in_features + 1, layer.in_features + 1, dtype=torch.float64)
    xy = torch.zeros(layer.in_features + 1, layer.out_features, dtype=torch.float64)
    seen: list[tuple[Tensor, Tensor]] = []
    spans = split.spans()[ranks.rank :: ranks.count]
    mean, scale = precise(model.output_mean), precise(model.output_scale)
    gain = torch.where(scale > 0, 1 / scale, 0.0)
    with (
        layer.register_forward_hook(lambda _, given, result: seen.append((given[0], result))),
        progress(f"sums of {name}", len(spans)) as advance,
    ):
        for span in spans:
            batch = split.read(span, [*spec.inputs, *spec.targets], store.stencil(spec.track))
            batch = batch.map(lambda values: values.to(device))
            outputs = model.network(model.normalise(batch.inputs(list(spec.inputs))))
            if len(seen) != 1 or not torch.equal(flatten(outputs, spec.targets), seen[0][1]):
                raise UserError(_NEEDS_LINEAR)
            x = nn.functional.pad(precise(seen.pop()[0]), (0, 1), value=1.0)
            y = (precise(flatten(batch.fields, spec.targets)) - mean) * gain
            weighted = x.T * precise(batch.columns.area)
            xx += (weighted @ x).cpu()
            xy += (weighted @ y).cpu()
            advance()
    xx, xy = ranks.summed(xx), ranks.summed(xy)
    return _Moments(xx / xx[-1, -1], xy / xx[-1, -1])
