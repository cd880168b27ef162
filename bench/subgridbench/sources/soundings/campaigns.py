"""The dataset `campaigns`: six field campaigns as one test set, on another dataset's levels."""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import xarray as xr

from subgridbench.atomic import atomic_file
from subgridbench.data.metadata import Card, read_card
from subgridbench.data.source import Source, SplitSource
from subgridbench.data.store import Store, named_location, open_store
from subgridbench.errors import UserError, listing
from subgridbench.sources.files import open_files
from subgridbench.sources.relevel import on_levels_of
from subgridbench.sources.soundings.samples import budget_source, read_sounding
from subgridbench.sources.soundings.sounding import Array, Sounding
from subgridbench.sources.soundings.sunlight import computed_insolation
from subgridbench.tasks.regimes import RegimeDefinition

NAME = "campaigns"
FILES = {
    "GATE": "GATE3h.nc",
    "TOGA-COARE": "toga_coare.nc",
    "ARM-1997": "arm9707.nc",
    "KWAJEX": "kwajex.nc",
    "TWP-ICE": "twpice.nc",
    "DYNAMO": "dynamo.nc",
}
"""In order of time."""
_WHERE = "They are in the folder ext/sam of github.com/nbren12/uwnet, at commit 14eec3bd."


def _locate(origins: Sequence[Path]) -> dict[str, Path]:
    found = {}
    for origin in (origin.expanduser() for origin in origins):
        if not origin.exists():
            raise UserError(f"{origin} does not exist. Give the folder of the campaigns' files.")
        for path in sorted(origin.rglob("*"), reverse=True) if origin.is_dir() else [origin]:
            found[path.name.lower()] = path
    if missing := [name for name in FILES.values() if name.lower() not in found]:
        raise UserError(f"{listing(origins)} has no {listing(missing)}. Add them. {_WHERE}")
    return {campaign: found[name.lower()] for campaign, name in FILES.items()}


def _at_step(sounding: Sounding, step: int) -> Sounding:
    """Linear in time, where the soundings are further apart than the step. The sun is computed."""
    own = sounding.seconds
    seconds = np.arange(own[0], own[-1] + 1, step)
    if np.array_equal(seconds, own):
        return sounding

    def resampled(values: Array) -> Array:
        return np.apply_along_axis(lambda series: np.interp(seconds, own, series), 0, values)

    fields = {key: resampled(values) for key, values in sounding.fields.items()}
    finer = replace(sounding, seconds=seconds, fields=fields)
    fields["SOLIN"] = computed_insolation(finer)
    return finer


def _regimes(latitudes: dict[str, float]) -> RegimeDefinition:
    order = np.argsort(list(latitudes.values()))
    north = np.sort(list(latitudes.values()))
    return RegimeDefinition(
        description="the field campaign, known by the latitude of its site",
        names=list(latitudes),
        edges=((north[1:] + north[:-1]) / 2).tolist(),
        classes=order.tolist(),
    )


def _windows(parts: Sequence[xr.Dataset]) -> xr.Dataset:
    """Each campaign cut into windows as long as the shortest, side by side under its dates."""
    times = min((part["time"] for part in parts), key=len)
    windows = [
        part.isel(time=slice(start, start + len(times))).assign_coords(time=times)
        for part in parts
        for start in range(0, part.sizes["time"] - len(times) + 1, len(times))
    ]
    return xr.concat(windows, "column", data_vars="all", coords="minimal")


def _source(card: Card, paths: dict[str, Path], like: Store) -> Source:
    if like.task.name != card.task:
        raise UserError(
            f"{like.label} is a {like.task.name} dataset, and the campaigns are for {card.task}. "
            f"Give --like a dataset of that task, such as {card.like}."
        )
    description, parts = card.description().model_copy(deep=True), {}
    for campaign, path in paths.items():
        with open_files([path]) as files:
            # The dataset's fingerprint is of the published mixing ratios, as its card says.
            sounding = read_sounding(files, keep_mixing_ratio=True)
        sounding = _at_step(sounding, round(card.time_step))
        description.notes += sounding.warnings
        source = on_levels_of(budget_source(replace(sounding, warnings=[]), campaign), like)
        description.warnings += [f"{campaign}: {text}" for text in source.description.warnings]
        parts[campaign] = source.splits["test"].read(slice(None))
    places = ["latitude", "longitude"]
    description.regimes["campaign"] = _regimes(
        {campaign: part["latitude"].item() for campaign, part in parts.items()}
    )
    test = xr.concat(list(parts.values()), "time", data_vars="all", coords=places)
    splits = {"test": test, "rollout": _windows(list(parts.values()))}
    return Source(description, like.grid, {n: SplitSource.of(part) for n, part in splits.items()})


def _kept() -> Path:
    """The cache keeps the files, so that the dataset can be put on other levels later."""
    return named_location(NAME).with_suffix(".files")


@contextmanager
def named_source(card: Card, origin: str | None) -> Iterator[Source]:
    if origin is None and not _kept().is_dir():
        raise UserError(
            f"{NAME} is made from six files that you download: {listing(FILES.values())}. {_WHERE} "
            f"Then run: subgridbench data prepare {NAME} --source FOLDER"
        )
    paths = _locate([Path(origin or _kept())])
    yield _source(card, paths, open_store(str(card.like)))
    for campaign, path in paths.items():
        with atomic_file(_kept() / FILES[campaign]) as copy:
            shutil.copyfile(path, copy)


def import_source(paths: Sequence[Path], name: str, like: Store | None) -> Source:
    """The same samples on the levels of `like`. Without `paths`, from the files in the cache."""
    card = read_card(NAME)
    if like is None:
        raise UserError(
            f"The campaigns have different levels. Give --like the dataset whose levels they "
            f"should be put on, such as {card.like}."
        )
    if not paths and not _kept().is_dir():
        raise UserError(
            f"The files of {NAME} are no longer in the cache, and this model needs them on its own "
            f"levels. Run: subgridbench data prepare {NAME} --source FOLDER --overwrite"
        )
    return _source(card.model_copy(update={"name": name}), _locate(paths or [_kept()]), like)
