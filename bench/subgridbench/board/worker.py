"""A process of its own for strangers' code, which may hang, crash or end Python."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from typing import Any, Generic, TypeVar

T = TypeVar("T")
_SECONDS_TO_END = 0.5


class Stopped(Exception):
    """Why a call gave no answer."""


class Worker(Generic[T]):
    """Calls `job` with a limit on each call's time. One process serves until a call is stopped.

    It guards against accidents. It is no sandbox: the code has the user's rights.
    """

    def __init__(self, job: Callable[..., T], seconds: float) -> None:
        self._job, self._seconds = job, seconds
        self._running: tuple[BaseProcess, Any] | None = None

    def __call__(self, *arguments: Any) -> T:
        try:
            process, pipe = self._running or self._start()
            pipe.send(arguments)
            if not wait([pipe, process.sentinel], self._seconds):
                raise Stopped(f"it took over {self._seconds:g} s; allow more with --timeout")
            if not pipe.poll():
                raise EOFError
            answer: T = pipe.recv()
        except (EOFError, ConnectionError):
            raise Stopped(f"the process that ran it ended with the code {self._kill()}") from None
        except BaseException:
            self._kill()
            raise
        return answer

    def _start(self) -> tuple[BaseProcess, Any]:
        context = multiprocessing.get_context("spawn")  # a fork would inherit torch's threads
        pipe, other_end = context.Pipe()
        process = context.Process(target=_serve, args=(self._job, other_end))
        process.start()
        self._running = process, pipe
        other_end.close()
        pipe.recv()  # the time of its imports counts against no call
        return process, pipe

    def close(self) -> None:
        """The process gets a moment to end by itself, or Python would warn of leaked locks."""
        if self._running:
            process, pipe = self._running
            pipe.close()
            wait([process.sentinel], _SECONDS_TO_END)
        self._kill()

    def _kill(self) -> int | None:
        """End the process and any that it started. Gives its exit code."""
        if self._running is None:
            return None
        (process, pipe), self._running = self._running, None
        if hasattr(os, "killpg") and process.pid:
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.join()
        pipe.close()
        return process.exitcode


def _serve(job: Callable[..., Any], pipe: Connection) -> None:
    if hasattr(os, "setsid"):
        os.setsid()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    pipe.send(None)
    with suppress(EOFError):
        while True:
            pipe.send(job(*pipe.recv()))


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
