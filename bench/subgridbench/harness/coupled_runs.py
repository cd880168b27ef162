"""The runs behind `couple`: each one is a job that resumes from its own folder in the cache."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path

from subgridbench import __version__
from subgridbench.coupled.climatology import climatology_run
from subgridbench.coupled.coupler import Physics, model_physics
from subgridbench.coupled.fields import write_fields
from subgridbench.coupled.hindcasts import run_hindcasts, score_hindcasts
from subgridbench.coupled.host import Host, HostState
from subgridbench.coupled.post_mortem.examine import examine_crash, examine_drift
from subgridbench.coupled.post_mortem.saved import crashes, read_crash, restart_state, save_crash
from subgridbench.coupled.protocol import (
    MONTH,
    Protocol,
    replay,
    root_mean_square,
    run_sums,
    season_starts,
)
from subgridbench.coupled.ranges import Ranges
from subgridbench.coupled.reference import reference_from, reference_of
from subgridbench.coupled.registry import find_host, set_up
from subgridbench.coupled.response import warming_response, wind_drag
from subgridbench.coupled.run import HostRun, run
from subgridbench.coupled.scores import summarise
from subgridbench.coupled.views import with_sums, without
from subgridbench.coupled.water import RAIN_EDGES
from subgridbench.coupled.world import HEAT, World
from subgridbench.data.store import Store
from subgridbench.errors import UserError, listing
from subgridbench.harness.checkpoints import checkpoints
from subgridbench.models.check import probe
from subgridbench.models.contract import BATCH_SIZE, BoundModel, bind
from subgridbench.models.device import hardware_name, resolve_device
from subgridbench.models.loading.load import LoadedModel, ModelSource, load_for
from subgridbench.progress import notice
from subgridbench.results.coupled import Coupled, PostMortem
from subgridbench.results.online import Online, OnlineRun
from subgridbench.speed.accelerate import PLAIN, Choice
from subgridbench.tasks.definition import HOST_PHYSICS


@dataclass(frozen=True)
class Settings:
    """What the runs of one call share. `host` is a name, or None for the dataset's own."""

    days: int
    protocol: Protocol | None = None
    split: str = "test"
    host: str | None = None
    device: str = "cpu"
    batch_size: int = BATCH_SIZE
    choice: Choice = PLAIN
    hindcasts: bool = True
    fields: Path | None = None
    restart: Path | None = None
    """The folder of a crash, whose restart takes the place of the host's first state."""

    @property
    def hardware(self) -> str:
        names = (hardware_name(resolve_device(self.device)), self.choice.label)
        return ", ".join(filter(None, names))


@dataclass(frozen=True)
class Fitted:
    """A model, and the dataset as it sees it: with its own inputs and only its own targets."""

    model: LoadedModel
    seen: Store
    track: str
    lacking: Sequence[str]

    @classmethod
    def of(
        cls, model: ModelSource, store: Store, host: type[Host], track: str | None, how: Settings
    ) -> "Fitted":
        offered = with_sums(store, host.steady_inputs)
        model = load_for(model, offered, track)
        with bind(model, offered, track, resolve_device(how.device), how.batch_size) as bound:
            track, given = bound.spec.track, bound.narrowed(probe(offered, bound.spec)).spec.targets
        lacking = [name for name in store.targets if name not in given]
        task = store.task
        moving = (n for p in task.prognostics if p.role in (*HEAT, "vapour") for n in p.moved_by)
        needed = [name for name in dict.fromkeys([*moving, task.rain]) if name in store.targets]
        if absent := [name for name in needed if name in lacking]:
            raise UserError(
                f"The model's outputs lack {listing(absent)}. To be coupled, a model must return "
                f"at least {listing(needed)}."
            )
        return cls(
            model, without(store if track in store.tracks else offered, lacking), track, lacking
        )

    @contextmanager
    def bound(self, world: World, how: Settings) -> Iterator[BoundModel]:
        device = resolve_device(how.device)
        with (
            bind(self.model, self.seen, self.track, device, how.batch_size) as plain,
            how.choice.applied(plain, self.seen, len(world.share)) as bound,
        ):
            yield bound


@dataclass(frozen=True)
class Outcome:
    """`online` holds this run alone. Of a protocol's runs, only the first has `coupled`."""

    coupled: Coupled | None
    online: Online | None


@dataclass(frozen=True)
class Job:
    """One run. `season` counts the host's starts, and `call` names the folder of its call."""

    fitted: Fitted
    store: Store
    how: Settings
    season: int = 0
    call: str = ""

    def __call__(self) -> Outcome:
        how, store, model = self.how, self.store, self.fitted.model
        world = set_up(store, how.split, find_host(store, how.host))
        host = world.host
        name = (season_starts(world) if how.protocol else host.starts())[self.season]
        if how.restart:
            crash, start = read_crash(how.restart), restart_state(how.restart, world)
            name = f"{crash.start}, day {crash.day:g} of a run that crashed"
        else:
            start = host.first_state(name)
        with self.fitted.bound(world, how) as bound:
            known = (model.spec or store.metadata).statistics
            watched = {name: known[name] for name in bound.spec.inputs if name in known}
            ranges = Ranges(watched, world.named("liquid", "ice"))
            physics = model_physics(world, bound, ranges)
            identity = (
                *(__version__, store.metadata.fingerprint, model.sha256, self.fitted.track),
                *(host.name, host.version, how.split, name, how.days),
                *(how.device, how.batch_size, how.choice.label),
            )
            with checkpoints(self.call, repr(identity), physics.first_targets(start)) as folder:
                label = f"from {name}," if how.protocol else "coupled"
                ended = run(world, physics, start, how.days, folder, label)
                found = self._post_mortem(world, physics, name, start, ended)
                coupled = online = None
                if not self.season:
                    coupled = self._section(world, bound, name, start, ended)
                    coupled.out_of_range, coupled.post_mortem = ranges.left(ended.memory), found
                if how.protocol:
                    with self._as_it_is(world) as plain:
                        online = self._online(world, plain, name, start, ended)
                    online.runs[0].cause = found.summary if found and ended.failure else None
        return Outcome(coupled, online)

    def _as_it_is(self, world: World) -> AbstractContextManager[BoundModel]:
        """A faster back end has one batch size, and random numbers that no check can repeat."""
        return self.fitted.bound(world, replace(self.how, choice=PLAIN))

    def _post_mortem(
        self,
        world: World,
        physics: Physics,
        name: str,
        start: HostState,
        ended: HostRun,
    ) -> PostMortem | None:
        own = self.fitted.model.spec.statistics if self.fitted.model.spec else {}
        known = self.store.metadata.statistics | own
        if not ended.failure:
            return examine_drift(world, start, ended, known)
        try:
            with self._as_it_is(world) as plain:
                examined = examine_crash(
                    world, plain, physics, self.fitted.seen, start, ended, known
                )
        except UserError as error:  # the state that crashed the host may well break the model
            notice(f"No post-mortem could be made: {error}")
            return None
        save_crash(folder := crashes() / ended.folder.name, world, name, examined)
        examined.section.restart = folder.name
        notice(f"The column that failed and a restart from before the crash are in {folder}")
        return examined.section

    def _section(
        self, world: World, bound: BoundModel, start: str, first: HostState, ended: HostRun
    ) -> Coupled:
        how, store, model = self.how, self.store, self.fitted.model
        if how.restart:
            reference = reference_from(world, first, how.days)
        else:
            reference = reference_of(world, store, start, how.days, MONTH if how.protocol else None)
        coupled = summarise(world, reference, ended, how.days, how.hardware)
        coupled.start, coupled.notes = start, list(self._notes(bound))
        starts = reference.hindcast_starts() if how.hindcasts else ()
        if short := run_hindcasts(world, model_physics(world, bound), starts, ended.folder):
            coupled.hindcasts = score_hindcasts(world, short, reference.hindcasts)
        else:
            coupled.reasons["hindcasts"] = "none were run"
        if how.fields is not None:
            about = {
                "title": f"{model.card.name} coupled to the host of {store.label}",
                "model_sha256": model.sha256,
                "days_survived": coupled.days_survived,
                **({"comment": coupled.caveat} if coupled.caveat else {}),
            }
            write_fields(how.fields, world, ended, about)
        return coupled

    def _online(
        self, world: World, bound: BoundModel, name: str, start: HostState, ended: HostRun
    ) -> Online:
        protocol, model, host = self.how.protocol, self.fitted.model, world.host
        assert protocol is not None
        sums = None
        if not ended.failure:
            response = warming_response(world, bound, start), wind_drag(world, bound, start)
            sums = run_sums(
                world, start, ended, yardstick(world, self.store, protocol, name), *response
            )
        own = OnlineRun(
            start=name,
            seed=model.card.trained.seed if model.card.trained else None,
            sha256=model.sha256,
            days_survived=ended.steps / world.steps_per_day,
            failure=ended.failure,
            seconds=ended.seconds,
            replay=replay(world, model_physics(world, bound), start),
            sums=sums,
        )
        return Online(
            protocol=protocol.name,
            host=host.name,
            host_version=host.version,
            split=self.how.split,
            days=protocol.days,
            starts=protocol.runs,
            groups=world.groups,
            latitudes=world.map.latitudes.round(3).tolist(),
            rain_edges=RAIN_EDGES.tolist(),
            limits=dict(world.task.check_limits),
            own_physics=model.card.name == self.fitted.track == HOST_PHYSICS,
            hardware=self.how.hardware,
            caveat=host.caveat,
            notes=list(self._notes(bound)),
            runs=[own],
        )

    def _notes(self, bound: BoundModel) -> Iterator[str]:
        store, spec = self.store, bound.spec
        moving = {name for each in store.task.prognostics for name in each.moved_by}
        if absent := [name for name in self.fitted.lacking if name in moving]:
            yield (
                f"The model does not predict {listing(absent)}, so the host takes them as zero. "
                "Only the host's own processes change those variables."
            )
        if bound.members:
            yield (
                f"The host used the first of the model's {bound.members} members at each step, "
                "drawn with a fixed seed, and not their mean."
            )
        if self.fitted.model.spec is None:
            yield f"The model does not state its training range, so that of {store.label} is used."
            if unknown := [name for name in spec.inputs if name not in store.metadata.statistics]:
                yield f"That gives no range for {listing(unknown, 3)}, which are not checked."


def yardstick(world: World, store: Store, protocol: Protocol, start: str) -> dict[str, float]:
    """The climatology run's errors over 30 days, since it need not last for a year.

    A month has that from its own start, and a year the root mean square over all three starts.
    """
    errors = []
    for name in [start] if protocol.runs > 1 else season_starts(world):
        if (plain := climatology_run(world, store, name, MONTH)).days < MONTH:
            raise UserError(
                f"The climatology run from {name} failed on day {plain.days + 1}, so the host "
                f"'{world.host.name}' has nothing to measure an online skill against. Use --days."
            )
        errors.append(plain.errors(MONTH, running=True))
    return {name: root_mean_square([each[name] for each in errors]) for name in world.scored}
