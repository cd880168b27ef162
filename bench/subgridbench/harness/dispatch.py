"""Where the runs of a call to `couple` are made: here, side by side, or on a cluster."""

import hashlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace

import torch

from subgridbench import cluster
from subgridbench.coupled.registry import find_host
from subgridbench.data.store import open_store
from subgridbench.errors import UserError
from subgridbench.harness.checkpoints import call_folder, remove_checkpoints
from subgridbench.harness.coupled_runs import Fitted, Job, Outcome, Settings
from subgridbench.harness.predict import check_as_sent, sendable
from subgridbench.models.loading.load import LoadedModel, Origin
from subgridbench.progress import notice


@dataclass(frozen=True)
class _Sent:
    """A job for another process, which opens the model and the dataset for itself."""

    model: Origin | LoadedModel
    location: str
    hashes: tuple[str, str]
    track: str
    how: Settings
    season: int
    call: str

    @classmethod
    def of(cls, job: Job) -> "_Sent":
        model, store = job.fitted.model, job.store
        hashes = (store.metadata.fingerprint, model.sha256)
        how = replace(job.how, host=find_host(store, job.how.host).name)
        return cls(
            sendable(model), store.location, hashes, job.fitted.track, how, job.season, job.call
        )

    def __call__(self) -> Outcome:
        store = open_store(self.location)
        model = self.model.load() if isinstance(self.model, Origin) else self.model
        check_as_sent(store, model, self.hashes)
        fitted = Fitted.of(model, store, find_host(store, self.how.host), self.track, self.how)
        return Job(fitted, store, self.how, self.season, self.call)()


@contextmanager
def outcomes(jobs: Sequence[Job]) -> Iterator[list[Outcome]]:
    """Those of the jobs in order, up to a protocol's first crash.

    Every day that was run is kept until the block succeeds, so that whatever goes wrong, even in
    writing the result, the same call goes on from there.
    """
    how, found = jobs[0].how, list[Outcome]()
    about = [(job.fitted.model.sha256, job.fitted.track) for job in jobs], how.days, how.split
    call = hashlib.sha256(repr((jobs[0].store.metadata.fingerprint, about)).encode()).hexdigest()[
        :16
    ]
    try:
        for outcome in _each([replace(job, call=call) for job in jobs]):
            found.append(outcome)
            if outcome.online and outcome.online.crash:
                break
        yield found
    except (UserError, OSError, KeyboardInterrupt):
        if any(call_folder(call).glob("*/day-1.npz")):
            notice("The days that were run are kept, and the same command goes on from there.")
        raise
    with suppress(UserError):  # a cluster's workers keep their own
        list(cluster.each(remove_checkpoints, [call] * len(jobs)))


def _each(jobs: Sequence[Job]) -> Iterator[Outcome]:
    how = jobs[0].how
    # A model in memory may hold anything, so only one that a file names goes to local processes.
    named = all(job.fitted.model.origin for job in jobs)
    if cluster.workers():
        sent = [_Sent.of(job) for job in jobs]
        return cluster.each(lambda index: sent[index](), range(len(sent)))
    if (
        how.protocol
        and named
        and how.device == "cpu"
        and min(len(jobs), torch.get_num_threads()) > 1
    ):
        return cluster.side_by_side([_Sent.of(job) for job in jobs], torch.get_num_threads())
    return (job() for job in jobs)
