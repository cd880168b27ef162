"""The record of a training run, which a model's card and its results both hold."""

from subgridbench.documents import Document


class Trained(Document):
    task: str
    track: str
    dataset: str
    fingerprint: str
    size: str | None = None
    seed: int
    steps: int
    val_loss: float
    seconds: float
    hardware: str
    harness_version: str
