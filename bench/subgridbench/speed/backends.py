"""The ways to run a model. Each gives a call that reads fixed input tensors on the device."""

import json
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn

from subgridbench.errors import UserError
from subgridbench.extras import optional
from subgridbench.locations import scratch_folder
from subgridbench.models.contract import BoundModel
from subgridbench.models.export.onnx import to_onnx
from subgridbench.models.export.torchscript import to_torchscript
from subgridbench.models.gpu import is_recurrent
from subgridbench.models.loading.files import quietly
from subgridbench.models.loading.onnx_call import NEXT, OnnxCall
from subgridbench.speed.capture import Graph
from subgridbench.speed.devices import Device
from subgridbench.speed.report import Backend, Precision

Tensors = dict[str, Tensor]
Forward = Callable[[], Tensors]

_HALVES = {"bf16": torch.bfloat16, "fp16": torch.float16}
EXAMPLE_COLUMNS = 5


def is_onnx_file(module: nn.Module) -> bool:
    """Such a model runs on the CPU, outside torch, wherever its inputs are."""
    return any(isinstance(getattr(part, "run", None), OnnxCall) for part in module.modules())


class _AtPrecision(nn.Module):
    """Autocast, not a cast of the whole model: 1e5 Pa overflows fp16, and 1e-9 per s vanishes."""

    def __init__(self, model: BoundModel, precision: Precision) -> None:
        super().__init__()
        self.model, self.targets = model.module, [*model.spec.targets, *model.state]
        self.kind, self.half_type = model.device.type, _HALVES.get(precision)
        self.state, self.training = list(model.state), False

    def forward(self, inputs: Tensors) -> Tensors:
        if self.half_type is None:
            outputs = self.model(dict(inputs))
        else:  # tracing and graph capture both need the cache of cast weights to be off
            with torch.autocast(self.kind, self.half_type, cache_enabled=False):
                outputs = self.model(dict(inputs))
        # ONNX cannot name an output that is also an input, as a remembered input is.
        given = [name for name in self.state if any(outputs[name] is x for x in inputs.values())]
        return {n: (outputs[n].clone() if n in given else outputs[n]).float() for n in self.targets}


@dataclass(frozen=True)
class Engine:
    """One back end at one precision."""

    model: BoundModel
    device: Device
    backend: Backend
    precision: Precision
    example: Mapping[str, Tensor]
    """A few columns, to export with."""

    def obstacle(self) -> str | None:
        """Why this cannot run here at all."""
        if is_onnx_file(self.model.module) and (self.backend, self.precision) != ("eager", "fp32"):
            return "an ONNX file runs only as it is"
        if self.backend == "cuda-graphs" and self.device.kind != "cuda":
            return "CUDA graphs need an NVIDIA GPU"
        if self.backend == "onnx" and self.device.kind == "cpu" and self.precision == "bf16":
            return "ONNX Runtime has no bf16 on a CPU"
        if self.backend == "onnx" and self.device.kind == "mps":
            return "ONNX Runtime cannot read tensors on an Apple GPU"
        if self.backend == "openvino" and (self.device.kind, self.precision) != ("cpu", "fp32"):
            return "OpenVINO is used only for fp32 on a CPU"
        cudnn = self.device.kind == "cuda" and is_recurrent(self.model.module)
        if cudnn and self.precision == "bf16":
            return "autocast runs cuDNN's recurrent layers in fp16, so see that row"
        return self.device.lacks(self.precision)

    @property
    def keeps_memory(self) -> bool:
        """Whether the first call takes the working memory, and later calls reuse it."""
        return self.backend in ("onnx", "openvino", "cuda-graphs")

    @cached_property
    def exported(self) -> Any:
        """What serves every batch size."""
        module = _AtPrecision(self.model, self.precision)
        example = {name: values.to(self.model.device) for name, values in self.example.items()}
        if self.backend == "torchscript":
            with quietly():
                return torch.jit.freeze(to_torchscript(module, example).eval())
        if self.backend in _RUNTIMES:
            _RUNTIMES[self.backend]()  # so that a missing package is reported before the export
            return to_onnx(module, example)
        return module

    def left_on_cpu(self) -> list[str]:
        """The operators that ONNX Runtime runs on the CPU, when it is meant to use a GPU."""
        if self.backend != "onnx" or self.device.kind == "cpu":
            return []
        return operators_on_cpu(self)

    def bound_to(self, inputs: Tensors) -> Forward:
        """The outputs of one call may be overwritten by the next."""
        module = self.exported
        if self.backend == "compile":
            return _compiled(module, inputs)
        if self.backend == "cuda-graphs":
            return Graph(module, inputs, self.device)
        if self.backend == "onnx":
            return _Onnx(self, inputs)
        if self.backend == "openvino":
            return _through_openvino(module, inputs)
        if self.backend == "torchscript" and self.device.kind == "cuda":
            return partial(_without_fusion, module, inputs)
        return lambda: module(inputs)


def _without_fusion(module: nn.Module, inputs: Tensors) -> Tensors:
    """On a GPU, TorchScript's optimiser can take minutes over even the shipped `mlp`."""
    with torch.jit.optimized_execution(False):
        return cast(Tensors, module(inputs))


def _compiled(module: nn.Module, inputs: Tensors) -> Forward:
    from torch._inductor import config

    # Past a limit on recompilations, torch would run the eager code without an error.
    torch.compiler.reset()
    compiled = torch.compile(module, dynamic=False)
    with config.patch(freezing=True), quietly():  # weights become constants, as in TorchScript
        compiled({name: values.clone() for name, values in inputs.items()})
    return lambda: compiled(inputs)


def _openvino() -> Any:
    # OpenVINO reports each import to its makers, unless its telemetry package seems to be missing.
    modules: dict[str, Any] = sys.modules
    modules.setdefault("openvino_telemetry", None)
    return optional("openvino", "openvino")


_RUNTIMES = {"onnx": lambda: optional("onnxruntime", "onnx"), "openvino": _openvino}


def _through_openvino(onnx: bytes, inputs: Tensors) -> Forward:
    core = _openvino().Core()
    model = core.read_model(onnx)
    arrays = {n: inputs[n].numpy() for port in model.inputs for n in port.names if n in inputs}
    model.reshape({name: list(values.shape) for name, values in arrays.items()})
    # Left alone, it would choose bf16 on a CPU that has it.
    options = {"INFERENCE_NUM_THREADS": torch.get_num_threads(), "INFERENCE_PRECISION_HINT": "f32"}
    request = core.compile_model(model, "CPU", options).create_infer_request()

    def run() -> Tensors:
        outputs = request.infer(arrays, share_inputs=True, share_outputs=True)
        return {
            name.removeprefix(NEXT): torch.from_numpy(values)
            for port, values in outputs.items()
            for name in port.names
        }

    return run


class _Onnx:
    """ONNX Runtime, reading and writing torch's own tensors, so that nothing is copied."""

    def __init__(self, engine: Engine, inputs: Tensors) -> None:
        self.device, model = engine.device, engine.model
        self.session = _session(engine)
        self.binding = self.session.io_binding()
        rows = (*([model.members] if model.members else []), len(next(iter(inputs.values()))))
        self.inputs = inputs  # the binding holds only their addresses
        self.outputs = {
            name: torch.empty(*rows, *shape, device=model.device)
            for name, shape in model.spec.targets.items()
        } | {name: torch.empty_like(inputs[name]) for name in model.state}
        for node in self.session.get_inputs():
            self.binding.bind_input(node.name, *_address(inputs[node.name]))
        for name, values in self.outputs.items():
            self.binding.bind_output(NEXT + name if name in inputs else name, *_address(values))

    def __call__(self) -> Tensors:
        self.device.synchronise()  # the runtime has a stream of its own, and waits for it
        self.session.run_with_iobinding(self.binding)
        return self.outputs


def _address(values: Tensor) -> tuple[Any, ...]:
    place = values.device
    return place.type, place.index or 0, np.float32, tuple(values.shape), values.data_ptr()


def operators_on_cpu(engine: Engine) -> list[str]:
    """From a profile of one call. Arithmetic on shapes is left out, as it is always done there."""
    with scratch_folder() as folder:
        session = _session(engine, profile=folder / "profile")
        names = [node.name for node in session.get_inputs()]
        session.run(None, {name: engine.example[name].cpu().numpy() for name in names})
        events = json.loads(Path(session.end_profiling()).read_text(encoding="utf-8"))
    found = {
        about["op_name"]
        for about in (event.get("args", {}) for event in events)
        if about.get("provider") == "CPUExecutionProvider"
        and any("float" in kind for output in about["output_type_shape"] for kind in output)
    }
    return sorted(found)


def _session(engine: Engine, profile: Path | None = None) -> Any:
    runtime = optional("onnxruntime", "onnx")
    options = runtime.SessionOptions()
    options.intra_op_num_threads, options.log_severity_level = torch.get_num_threads(), 4
    if profile:
        options.enable_profiling, options.profile_file_prefix = True, str(profile)
    if engine.device.kind == "cpu":
        return runtime.InferenceSession(engine.exported, options, ["CPUExecutionProvider"])
    provider = "CUDAExecutionProvider"
    settings = {
        "device_id": torch.cuda.current_device(),
        "use_tf32": int(engine.precision == "tf32"),
    }
    if provider in runtime.get_available_providers():
        session = runtime.InferenceSession(engine.exported, options, [(provider, settings)])
        # Left alone, the runtime goes on with the CPU when CUDA fails to load or to run.
        session.disable_fallback()
        if provider in session.get_providers():
            return session
    raise UserError(
        "ONNX Runtime cannot use the GPU. Install onnxruntime-gpu in place of onnxruntime."
    )
