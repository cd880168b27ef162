"""In words: what an exported file does for a climate model, and what it leaves to that model."""

from pathlib import Path

from subgridbench.models.export.network import Network, coupler_of
from subgridbench.models.loading.files import file_format
from subgridbench.models.spec import Spec
from subgridbench.tasks.coupler import Coupler


def rule_sentences(rules: Coupler, spec: Spec) -> list[str]:
    """Each rule that acts on the dataset's targets, as an instruction, in the order of `apply`."""

    def among(names: tuple[str, ...]) -> str:
        return ", ".join(name for name in names if name in spec.targets)

    sentences = []
    if names := among(rules.non_negative):
        sentences.append(f"Clip {names} at zero.")
    if names := among(rules.solar):
        sentences.append(f"Set {names} to zero where {rules.sun} is not positive.")
    if rule := rules.tropopause:
        sentences.append(
            f"At and above the tropopause, set {rule.vapour} to zero, and {among((*rule.cloud,))} "
            "to what removes the cloud in one step. The tropopause is the lowest level at 400 hPa "
            "or less where the centred d(theta)/dz exceeds 10 K/km."
        )
    if (top := rules.masked_levels(spec.grid)) and (names := among(rules.masked)):
        sentences.append(f"Set {names} to zero in the top {top} levels.")
    return sentences


def rules_left(network: Network) -> list[str]:
    """The coupled run's rules that the file does not hold."""
    held = rule_sentences(network.rules, network.spec)
    return [s for s in rule_sentences(coupler_of(network.spec), network.spec) if s not in held]


def host_notes(network: Network) -> list[str]:
    notes = []
    if rule_sentences(network.rules, network.spec):
        notes.append("It masks and clips its outputs as the coupled run does.")
    if left := rules_left(network):
        notes.append("The coupled run applies these rules too, which it leaves to your host:")
        notes += [f"  - {sentence}" for sentence in left]
    if network.model.card.members and not network.card.members:
        notes.append("Each call gives one draw of the ensemble, as in the coupled run.")
    return notes


def general_notes(network: Network, path: Path) -> list[str]:
    notes = host_notes(network)
    if network.layout is None or file_format(path) != "torchscript":
        notes.append(
            "Fortran cannot call this file through FTorch, which needs TorchScript on plain "
            "tensors. For a Fortran model, export with --format fortran."
        )
    return notes
