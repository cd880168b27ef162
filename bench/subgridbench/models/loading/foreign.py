"""Naming a model file of another library, and saying how to bring that model in."""

import re
from collections.abc import Collection
from pathlib import Path

from subgridbench.errors import UserError

_FUNCTION = "load it in a Python file, in a function of the inputs, and give file.py:attribute."
_TO_ONNX = f"Convert it to ONNX with {{}}; or {_FUNCTION}"
_BUILD = "Build the network and load the weights in a Python file, and give file.py:attribute."
_KERAS = _TO_ONNX.format("model.export(path, format='onnx') in Keras 3, or with tf2onnx")
_PICKLE = (
    "a pickle, such as joblib makes of a scikit-learn fit",
    f"Load it in Python and give it to subgridbench.save_model; or {_FUNCTION}",
)
TENSORFLOW = "a TensorFlow model", _TO_ONNX.format("tf2onnx")

_BY_START = {
    rb"\x89HDF": ("an HDF5 file, such as Keras saves a model in", _KERAS),
    rb".{4}\0{4}\{": ("a safetensors file, which holds weights and no network", _BUILD),
    rb"\x80\x02\x8a\nl\xfc\x9cF": ("an old torch.save file, which holds no program", _BUILD),
    rb"\x80[\x02-\x05]": _PICKLE,
    rb"\x93NUMPY": ("a NumPy array, which holds no network", _BUILD),
    rb".{4}TFL3": ("a TensorFlow Lite model", TENSORFLOW[1]),
    rb"\s*\d+\s+input\s+\d+\s": (
        "a network as text, for the Fortran-Keras Bridge (FKB)",
        f"Convert the Keras model that it came from to ONNX, with tf2onnx. {_BUILD[:-1]}, if you "
        "have only the text.",
    ),
    rb'\{\s*"learner"|\{L\0{7}\x07learner': ("an XGBoost model", _TO_ONNX.format("onnxmltools")),
    rb"tree\r?\nversion=": ("a LightGBM model", _TO_ONNX.format("onnxmltools")),
    rb"version https://git-lfs": (
        "a Git LFS pointer, and not the model itself",
        "Fetch the model with `git lfs pull`.",
    ),
}
_BY_MEMBER = {
    r"model\.weights\.(h5|npz)": ("a Keras model", _KERAS),
    r"schema\.json": ("a scikit-learn fit, saved by skops", _PICKLE[1]),
    r".*\.npy": ("an archive of NumPy arrays, which holds no network", _BUILD),
    r"data\.pkl": ("a torch.save file, which holds weights or a pickle, not a program", _BUILD),
}
_BY_SUFFIX = {
    **dict.fromkeys((".joblib", ".pkl", ".pickle", ".sav"), _PICKLE),  # they may be compressed
    ".pb": TENSORFLOW,
    ".msgpack": ("a file of Flax weights, which holds no network", _BUILD),
    ".mdlus": ("a PhysicsNeMo (Modulus) checkpoint", _BUILD),
}


def refusal(path: Path, kind: tuple[str, str]) -> UserError:
    return UserError(f"{path} is {kind[0]}. {kind[1]}")


def refuse_foreign(path: Path, members: Collection[str] = ()) -> None:
    """Raise if the file is of a known kind. `members` are the names in it, if it is a zip file."""
    with path.open("rb") as file:
        start = file.read(256)
    kinds = [kind for key, kind in _BY_START.items() if re.match(key, start, re.DOTALL)]
    kinds += [k for key, k in _BY_MEMBER.items() if any(re.fullmatch(key, n) for n in members)]
    suffix = Path(re.sub(r"\.(gz|bz2|xz|lzma|z)$", "", path.name.lower())).suffix
    kinds += [kind for key, kind in _BY_SUFFIX.items() if key == suffix]
    if kinds:
        raise refusal(path, kinds[0])
