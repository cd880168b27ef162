"""A plain function as a model, so that scikit-learn, XGBoost and JAX need no torch code."""

import inspect
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from subgridbench.errors import UserError
from subgridbench.models.loading.code import users_code


class FunctionModel(nn.Module):
    """Calls a function with NumPy arrays, or with tensors if it turns out to need those."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__()
        self.function = function
        self.members = getattr(function, "members", None)
        self.state = getattr(function, "state", None)
        self.takes_arrays: bool | None = None
        """Unknown until a call has succeeded."""

    @property
    def name(self) -> str:
        named = getattr(self.function, "__self__", None) or self.function
        return str(getattr(named, "__name__", type(named).__name__)).strip("<>")

    def forward(self, *inputs: Any) -> Any:
        if torch.jit.is_tracing() or torch.compiler.is_compiling():  # which follow tensors alone
            return self._call(inputs, arrays=False)
        if self.takes_arrays is not None:
            return self._call(inputs, arrays=self.takes_arrays)
        try:
            outputs, self.takes_arrays = self._call(inputs, arrays=True), True
        except UserError:
            raise
        except Exception as error:
            try:
                outputs, self.takes_arrays = self._call(inputs, arrays=False), False
            except Exception:
                if re.search(r"(not|got|but found) \(?numpy|'numpy.ndarray' object", str(error)):
                    raise  # it was written for tensors, so this is its real fault
                raise error from None
        return outputs

    def _call(self, inputs: tuple[Any, ...], *, arrays: bool) -> Any:
        first = inputs[0] if isinstance(inputs[0], Tensor) else next(iter(inputs[0].values()))
        outputs = self.function(*(_each(_array, inputs) if arrays else inputs))
        return _each(lambda values: _tensor(values, first.device), outputs)


def _each(function: Callable[[Any], Any], values: Any) -> Any:
    if isinstance(values, Mapping):
        # The harness's own kind of dict explains a missing input.
        kind: Any = type(values) if type(values).__module__.startswith("subgridbench.") else dict
        return kind({name: function(part) for name, part in values.items()})
    if isinstance(values, tuple):
        return tuple(_each(function, part) for part in values)
    return function(values)


def _array(values: Tensor) -> Any:
    return values.detach().cpu().numpy().copy()


def _tensor(values: Any, device: torch.device) -> Any:
    """What is not an array of numbers is left for the contract's check to name."""
    if not isinstance(values, Tensor):
        if not hasattr(values, "__array__") or (array := np.asarray(values)).dtype.kind != "f":
            return values
        with np.errstate(over="ignore"):
            values = torch.from_numpy(np.array(array, np.float32, order="C"))
    return values.to(device)


def as_module(model: object, label: str) -> nn.Module:
    """A module from a module, a function of the inputs, or a function or class that makes one."""
    if callable(model) and not isinstance(model, nn.Module) and _is_factory(model, label):
        with users_code(f"Calling {label}()"):
            model = model()
    if isinstance(model, nn.Module):
        return model
    if not callable(model):
        fitted = " To score a scikit-learn fit, give it to subgridbench.save_model."
        raise UserError(
            f"{label} gives a {type(model).__name__}. Give a torch.nn.Module, or a function from a "
            f"dict of inputs to a dict of targets.{fitted * hasattr(model, 'predict')}"
        )
    return FunctionModel(model)


def _is_factory(function: Callable[..., Any], label: str) -> bool:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):  # compiled code need not have one
        return isinstance(function, type)
    many = (inspect.Parameter.VAR_POSITIONAL, inspect.Parameter.VAR_KEYWORD)
    needed = [p.name for p in parameters if p.default is p.empty and p.kind not in many]
    if needed[:1] == ["spec"]:
        raise UserError(
            f"{label} builds an untrained architecture. Give its folder to `subgridbench train`, "
            "and then score the folder that it writes."
        )
    if needed and isinstance(function, type):
        raise UserError(
            f"{label} is a class that needs the arguments {', '.join(needed)}. Make an instance "
            "of it, load its weights, and give that."
        )
    return not needed
