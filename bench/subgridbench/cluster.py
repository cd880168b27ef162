"""Doing the pieces of a job in this process, or on the workers of a dask.distributed cluster."""

import contextlib
import os
import threading
import uuid
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextvars import ContextVar
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from subgridbench import __version__
from subgridbench.errors import TransferError, UserError, describe
from subgridbench.extras import optional

_CONNECT_SECONDS = 10
_PATIENCE_SECONDS = 60  # for a first worker, or for one to replace the last
_PIECES_PER_WORKER = 2

_client: ContextVar[Any] = ContextVar("client", default=None)
# netCDF, torch's generator and the working folder belong to a process, not to a thread.
_one_at_a_time = threading.Lock()

Piece = TypeVar("Piece")
Outcome = TypeVar("Outcome")


@contextlib.contextmanager
def connect(scheduler: str | None) -> Iterator[None]:
    """Within the block, `each` runs on that scheduler's workers. None changes nothing."""
    if scheduler is None:
        yield
        return
    distributed = optional("distributed", "cluster")
    try:
        client = distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:  # of the address's form, or of the connection
        raise UserError(
            f"No dask scheduler answers at '{scheduler}' ({describe(error)}). Start one with "
            "`dask scheduler`, and give the address that it prints, as in tcp://HOST:8786."
        ) from None
    token = _client.set(client)
    try:
        _await_workers(client)
        yield
    finally:
        _client.reset(token)
        client.close()


def workers() -> int:
    """How many workers `each` has now; 0 if it runs in this process."""
    client = _client.get()
    return 0 if client is None else max(1, _await_workers(client))


def each(work: Callable[[Piece], Outcome], pieces: Iterable[Piece]) -> Iterator[Outcome]:
    """`work` of each piece, in order, with a bounded number of outcomes waiting.

    If a worker dies its pieces are done again elsewhere, so `work` must bear being repeated.
    """
    client = _client.get()
    if client is None:
        yield from map(work, pieces)
        return
    job, pending = _share(client, work), deque[Any]()
    ahead = _PIECES_PER_WORKER * workers()
    try:
        for piece in pieces:
            pending.append(client.submit(_work, job, piece, __version__, pure=False))
            if len(pending) > ahead:
                yield _outcome(client, pending.popleft())
        while pending:
            yield _outcome(client, pending.popleft())
    except UserError:
        # The caller may now remove what was written, so no worker may still be writing.
        with contextlib.suppress(Exception):
            for future in pending:
                _wait(client, future)
        raise


def side_by_side(works: Sequence[Callable[[], Outcome]], cores: int) -> Iterator[Outcome]:
    """Each in a process of its own, with the outcomes in order. Closing it stops the rest."""
    from joblib import Parallel, delayed, parallel_config

    with parallel_config("loky", inner_max_num_threads=max(1, cores // len(works))):
        outcomes = Parallel(len(works), return_as="generator")(
            delayed(_in_process)(work, Path.cwd(), dict(os.environ)) for work in works
        )
    try:
        yield from outcomes
    except BrokenExecutor as error:
        raise TransferError(
            f"A process was killed ({describe(error)}), perhaps for lack of memory. Run this "
            "again with OMP_NUM_THREADS=1, which uses a single process."
        ) from None
    finally:
        with warnings.catch_warnings():  # about the work that is cancelled
            warnings.simplefilter("ignore", UserWarning)
            outcomes.close()


def _in_process(work: Callable[[], Outcome], folder: Path, settings: dict[str, str]) -> Outcome:
    """A process may be left from an earlier call. It prints lines, as bars would overlap."""
    os.environ.update({n: value for n, value in settings.items() if n.startswith("SUBGRIDBENCH_")})
    os.environ["TTY_COMPATIBLE"] = "0"
    with contextlib.chdir(folder):
        return work()


def _share(client: Any, work: Callable[..., Any]) -> Any:
    """Send `work` once. Unlike scattered data, a task's result survives the loss of its worker."""
    import cloudpickle

    try:
        job = cloudpickle.dumps((Path.cwd(), work))
    except Exception as error:
        raise UserError(
            f"The work cannot be sent to the workers ({describe(error)}). Give the model and the "
            "data as paths, not as objects in memory."
        ) from None
    with warnings.catch_warnings():  # about the size of a long list of files
        warnings.simplefilter("ignore", UserWarning)
        return client.submit(bytes, job, key=f"subgridbench-job-{uuid.uuid4().hex}")


def _await_workers(client: Any) -> int:
    try:
        client.wait_for_workers(1, timeout=_PATIENCE_SECONDS)
        return len(client.nthreads())
    except Exception as error:  # a timeout, or the scheduler is gone
        raise TransferError(
            f"The dask cluster has no worker ({describe(error)}). Start one with "
            "`dask worker ADDRESS`, and run this again."
        ) from None


def _wait(client: Any, future: Any) -> None:
    while True:
        try:
            future.exception(timeout=_PATIENCE_SECONDS)
            return
        except TimeoutError:
            _await_workers(client)


def _outcome(client: Any, future: Any) -> Any:
    try:
        _wait(client, future)
        return future.result()
    except UserError:
        raise
    except Exception as error:
        raise TransferError(
            f"The dask cluster failed ({describe(error)}). Check that its workers have "
            "subgridbench, enough memory and the same files, and run this again."
        ) from error


@lru_cache(maxsize=1)
def _unpack(job: bytes) -> tuple[Path, Callable[[Any], Any]]:
    import cloudpickle

    unpacked: tuple[Path, Callable[[Any], Any]] = cloudpickle.loads(job)
    return unpacked


def _work(job: bytes, piece: Any, version: str) -> Any:
    if version != __version__:
        raise TransferError(
            f"A worker has subgridbench {__version__}, not {version}. Install the same on all."
        )
    import dask

    # A dask computation within a piece would queue behind that very piece, and never start.
    with _one_at_a_time, dask.config.set(scheduler="synchronous"):
        folder, work = _unpack(job)
        # Relative paths mean what they meant to the caller.
        with contextlib.chdir(folder) if folder.is_dir() else contextlib.nullcontext():
            return work(piece)
