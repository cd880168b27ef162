"""Models on the Hugging Face hub: fetching one without running its code, and pushing one."""

import os
from pathlib import Path, PurePosixPath

import yaml

from subgridbench.data.hub import Hub, is_hub
from subgridbench.data.metadata import card_names, read_card
from subgridbench.data.remote import digest
from subgridbench.documents import read_yaml, to_yaml
from subgridbench.errors import UserError, listing
from subgridbench.locations import cache, scratch_folder
from subgridbench.models.card import CARD_FILE, CODE_FILE, WEIGHTS_FILE, ModelCard
from subgridbench.models.loading import pickled
from subgridbench.models.loading.files import SUFFIXES, file_format, read_file
from subgridbench.models.loading.folder import ModelFolder, baseline_with, normalised
from subgridbench.models.loading.identity import companions_of
from subgridbench.models.loading.seeds import SET_FILE, SeedSet, seed_folders
from subgridbench.models.spec import Spec
from subgridbench.tasks import get_task


def fetch_model(url: str, *, trusted: bool) -> Path:
    """A local copy of the model's folder or file. Code is refused before weights are fetched."""
    hub = Hub.open(url)
    home = cache() / "models" / digest(hub.kind, hub.repository, hub.revision, hub.folder)

    def fetch(name: str) -> Path:
        path = home / (name or PurePosixPath(hub.folder).name)
        if not path.resolve().is_relative_to(home.resolve()):
            raise UserError(f"{url} names {name}, which is outside it. Tell its author.")
        if not path.is_file() and not hub.fetch(name, path):
            raise UserError(f"{hub.label(name)} does not exist. Check the address.")
        return path

    def require_trust(what: str) -> None:
        if not trusted:
            raise UserError(
                f"{url} holds {what}, which is code that would run on this machine. Read it, pin "
                f"the revision (@{hub.revision}), and add --trust-remote-code."
            )

    def fetch_program(name: str) -> Path:
        suffix = PurePosixPath(name or hub.folder).suffix.lower()
        if suffix != ".onnx":
            require_trust(f"a {suffix} file")
        path = fetch(name)
        if suffix == ".onnx" and (kind := file_format(path)) != "onnx":  # loaders go by content
            require_trust(f"a {kind} file")
        return path

    if PurePosixPath(hub.folder).suffix.lower() in SUFFIXES:
        return fetch_program("")
    names = hub.listing()
    if CARD_FILE not in names and SET_FILE in names:
        raise UserError(
            f"{url} is a set of seeds, and this takes one model. Give one of them, such as "
            f"{seed_addresses(url)[0]}, or download the folder."
        )
    if CARD_FILE not in names:
        files = [name for name in names if PurePosixPath(name).suffix.lower() in SUFFIXES]
        if len(files) != 1:
            raise UserError(
                f"{url} has no {CARD_FILE}, and {len(files)} model files. Add one's path to the "
                f"address{f': {listing(files)}' if files else ''}."
            )
        return fetch_program(files[0])
    card = read_yaml(fetch(CARD_FILE), ModelCard)
    if card.file is not None:
        script = card.file.rpartition(":")[0]
        fetch_program(script if script.endswith(".py") else card.file)
    else:
        if card.architecture is None and baseline_with(fetch(CODE_FILE)) is None:
            require_trust(f"its own {CODE_FILE}")
        fetch(WEIGHTS_FILE)
    for name in card.files or ():
        fetch(name)
    if card.layout is not None and PurePosixPath(card.layout).suffix:
        fetch(card.layout)
    return home


def at_its_commit(url: str) -> str:
    """The same hub address, with the commit that its revision stands for today."""
    hub = Hub.open(url)
    return "/".join(filter(None, (f"hf://{hub.repository}@{hub.revision}", hub.folder)))


def seed_addresses(url: str) -> list[str]:
    """Those of the models of a set on the hub, all at one commit."""
    hub = Hub.open(url := at_its_commit(url))
    with scratch_folder() as folder:
        if not hub.fetch(SET_FILE, folder / SET_FILE):
            raise UserError(f"{url} has no {SET_FILE}. Upload the set with `subgridbench push`.")
        return [f"{url}/{name}" for name in read_yaml(folder / SET_FILE, SeedSet).models]


def push_model(model: str | os.PathLike[str], url: str, *, overwrite: bool = False) -> str:
    """Upload a trained folder, a set of them or an exported file. Returns its pinned address."""
    if not is_hub(url) or url.startswith("hf://datasets/"):
        raise UserError(f"{url} is not a model's address on the hub. Give hf://OWNER/REPO.")
    if seeds := seed_folders(model):
        for folder in seeds:
            push_model(folder, f"{url.rstrip('/')}/{folder.name}", overwrite=overwrite)
        Hub.open(url, write=True).change({SET_FILE: seeds[0].parent / SET_FILE})
        return at_its_commit(url)
    card, spec, files = _contents(Path(model).expanduser())
    hub = Hub.open(url, write=True)
    held = hub.listing()
    if not overwrite and (taken := [n for n in (CARD_FILE, "README.md", *files) if n in held]):
        raise UserError(f"{url} has {listing(taken)}. Choose another, or add --overwrite.")
    is_data = card.architecture is not None or (card.file or "").endswith(".onnx")
    texts = {CARD_FILE: to_yaml(card), "README.md": _readme(card, spec, url, is_data=is_data)}
    with scratch_folder() as scratch:
        for name, text in texts.items():
            files[name] = scratch / name
            files[name].write_text(text, encoding="utf-8")
        hub.change(files, [n for n in (CODE_FILE, WEIGHTS_FILE) if n in held and n not in files])
    return at_its_commit(url)


def _contents(path: Path) -> tuple[ModelCard, Spec, dict[str, Path]]:
    if path.is_file():
        record = read_file(path).record
        if record is None:
            raise UserError(
                f"{path} does not say what it was trained on. Push a file made by `subgridbench "
                "export`, or upload this one with `hf upload`."
            )
        name = f"model{path.suffix.lower()}"
        card = record.card.model_copy(update={"file": name, "architecture": None, "layout": None})
        return card, record.spec, {name: path}
    folder = ModelFolder.find(path)
    if (file := folder.card.file) is not None:
        if file.endswith(pickled.SUFFIX) and (record := pickled.read_pickled(path / file).record):
            return folder.card, record.spec, {file: path / file}
        if not (path / file).is_file():
            raise UserError(f"{path} was not made by `train` or `save_model`. Use `hf upload`.")
        return _contents(folder.path / file)
    module = folder.load()
    spec, own = normalised(module).spec, companions_of(module)[0].inside
    # A baseline's code is named, not sent, so that the model is pure data in later releases too.
    built_in = baseline_with(folder.code)
    files = {WEIGHTS_FILE: folder.path / WEIGHTS_FILE} | (
        {} if built_in else {CODE_FILE: folder.code}
    )
    card = folder.card.model_copy(update={"architecture": built_in, "files": own or None})
    return card, spec, files | {name: folder.path / name for name in own}


def _readme(card: ModelCard, spec: Spec, url: str, *, is_data: bool) -> str:
    variables, trained = get_task(spec.task).variables, card.trained
    header = {"library_name": "subgridbench", "tags": ["climate", "parameterization", spec.task]}
    lines = ["---", yaml.safe_dump(header).strip(), "---", "", f"# {card.name}", ""]
    lines += [card.description, ""] if card.description else []
    lines += [
        f"A subgrid parameterization for the task `{spec.task}`, track `{spec.track}`, on "
        f"{spec.levels} levels (top first) with a step of {spec.time_step:g} s.",
        "",
    ]
    if trained:
        simulated = trained.dataset in card_names() and read_card(trained.dataset).simulated
        lines += [
            f"Trained on `{trained.dataset}`{' (simulated)' * simulated}, fingerprint "
            f"`{trained.fingerprint}`, for {trained.steps:,} steps with seed {trained.seed}, by "
            f"subgridbench {trained.harness_version}.",
            "",
        ]
    data = trained.dataset if trained else "DATA"
    trust = "" if is_data else " --trust-remote-code"
    lines += ["```", f"subgridbench evaluate {url} --data {data}{trust}", "```", ""]
    lines += ["| variable | role | shape | units | meaning |", "|---|---|---|---|---|"]
    lines += [
        f"| `{name}` | {role} | {shape} | {variables[name].units} | {variables[name].long_name} |"
        for role, shapes in (("input", spec.inputs), ("output", spec.targets))
        for name, shape in shapes.items()
    ]
    return "\n".join(lines) + "\n"
