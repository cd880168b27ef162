"""A benchmark for machine-learned subgrid parameterizations of the atmosphere.

The names in `__all__` are the public interface; the modules behind them may change. They load
on first use, so that the command line starts without importing torch.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "Result": "results.result",
    "Spec": "models.spec",
    "UserError": "errors",
    "ablate": "harness.ablate",
    "check": "models.check",
    "compare": "scoring.compare",
    "constrain": "models.constraints",
    "couple": "harness.couple",
    "evaluate": "harness.evaluate",
    "explain_model": "harness.explain",
    "export": "models.export",
    "load_model": "models.load",
    "measure_speed": "speed.sweep",
    "open_dataset": "data.labelled",
    "score": "harness.score",
    "train": "training.train",
}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
