"""Processes that run a user's code. Each leads a group of its own, which never outlives the job."""

import contextlib
import fcntl
import os
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from typing import Any

from hpcoed.parallel.launch import environment_alone

_STOPPING = (signal.SIGTERM, signal.SIGUSR1, signal.SIGINT)
_STOP_ARRIVES_WITHIN = 2.0  # seconds

_running: set["Process"] = set()


class Process:
    def __init__(
        self,
        words: Sequence[str],
        variables: dict[str, str] | None = None,
        pass_fds: Sequence[int] = (),
        **options: Any,
    ) -> None:
        self.tidy: Callable[[], None] = lambda: None  # called once it has been ended
        theirs, ours = os.pipe()
        self._lifeline = os.fdopen(ours, "wb")
        try:
            self.popen = subprocess.Popen(
                words,
                env=environment_alone() | (variables or {}),
                stdin=subprocess.DEVNULL,
                pass_fds=[theirs, *pass_fds],
                start_new_session=True,
                **options,
            )
            if hasattr(fcntl, "F_SETSIG"):  # the kernel kills the group when our end closes
                fcntl.fcntl(theirs, fcntl.F_SETOWN, -self.popen.pid)
                fcntl.fcntl(theirs, fcntl.F_SETSIG, signal.SIGKILL)
                fcntl.fcntl(theirs, fcntl.F_SETFL, os.O_ASYNC)
        finally:
            os.close(theirs)
        _running.add(self)

    def end(self) -> None:
        """With all the children that it left behind."""
        with contextlib.suppress(KeyError):
            _running.remove(self)
            with contextlib.suppress(ProcessLookupError, PermissionError):
                os.killpg(self.popen.pid, signal.SIGKILL)
            self.popen.wait()
            self._lifeline.close()
            self.tidy()

    def ending(self) -> str:
        """How it ended by itself."""
        code = self.popen.wait()
        if code >= 0:
            return f"exited with code {code}"
        if -code in _STOPPING:
            # SLURM signals every process of a job. The job's stop must come before this failure.
            time.sleep(_STOP_ARRIVES_WITHIN)
        return f"died of signal {-code} ({signal.strsignal(-code)})"


def end_all() -> None:
    for process in list(_running):
        process.end()
