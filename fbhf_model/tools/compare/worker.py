"""A process that runs timed jobs and can be killed, so that a time limit holds for any solver.

It is a plain subprocess: `multiprocessing` would re-run a script that has no `__main__` guard, and a fork
would inherit the solvers' thread pools without their threads.
"""

import contextlib
import math
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from enum import Enum, auto
from typing import IO, Any

from .clock import Clock

_READY = b"fbhf worker: replies follow\n"
# Before any import, the pipe gets a descriptor of its own, and whatever is printed from then on goes elsewhere.
_START = f"""
import os, sys
replies = os.fdopen(os.dup(1), "wb")
os.dup2(2, 1)
replies.write({_READY!r})
sys.path[:] = sys.argv[1:]
from {__name__} import serve
serve(replies)
"""


class _Reply(Enum):
    """The kinds of message that `Worker.run` waits for."""

    RESULT = auto()
    ERROR = auto()
    CLOCK = auto()
    DIED = auto()


class TimeIsUp(Exception):
    """The job's clock passed its limit, and the process was killed."""


class JobFailed(Exception):
    """The job raised, or its process died."""


class Worker:
    """Starts on first use, and again after a kill."""

    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def stop(self) -> None:
        process, self._process = self._process, None
        if process is not None and process.stdin is not None:
            process.kill()
            process.wait()
            with contextlib.suppress(OSError):
                process.stdin.close()

    def run(self, job: Callable[..., Any], *arguments: Any, limit: float = math.inf) -> Any:
        """`job(clock, *arguments)` in the other process. `limit` applies inside `with clock:`."""
        request = pickle.dumps((job, arguments))
        process = self._process or self._start()
        assert process.stdin is not None
        with contextlib.suppress(OSError):  # a dead process is reported by its reader
            _send(process.stdin, request)
        patience = None
        while True:
            try:
                kind, content = self._messages.get(timeout=patience)
            except queue.Empty:
                self.stop()
                raise TimeIsUp from None
            if kind is _Reply.RESULT:
                return content
            if kind is _Reply.ERROR:
                raise JobFailed(content)
            if kind is _Reply.DIED:
                self.stop()
                raise JobFailed(f"its process died with exit code {process.returncode}")
            patience = None if content is None else min(max(limit - content, 0), threading.TIMEOUT_MAX)

    def _start(self) -> subprocess.Popen[bytes]:
        command = [sys.executable, "-c", _START, *map(str, sys.path)]
        self._process = subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        )
        self._messages: queue.Queue[tuple[_Reply, Any]] = queue.Queue()
        threading.Thread(target=_read, args=(self._process.stdout, self._messages), daemon=True).start()
        return self._process


def _send(pipe: IO[bytes], message: Any) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _read(pipe: IO[bytes], messages: queue.Queue[tuple[_Reply, Any]]) -> None:
    with pipe, contextlib.suppress(Exception):
        for line in pipe:  # start-up hooks, such as sitecustomize, print before any code of ours runs
            if line.endswith(_READY):
                break
        while True:
            messages.put(pickle.load(pipe))
    messages.put((_Reply.DIED, None))


def serve(replies: IO[bytes]) -> None:
    """The other process's loop."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle
    with contextlib.suppress(EOFError):
        while True:
            request = pickle.load(sys.stdin.buffer)
            try:
                job, arguments = pickle.loads(request)
                clock = Clock(lambda seconds: _send(replies, (_Reply.CLOCK, seconds)))
                _send(replies, (_Reply.RESULT, job(clock, *arguments)))
            except Exception as error:
                _send(replies, (_Reply.ERROR, describe(error)))


def describe(error: Exception) -> str:
    return f"{type(error).__name__}: {' '.join(str(error).split())}"
