"""What every rank but the master does."""

import contextlib
import pickle
import time
from pathlib import Path
from typing import Any

from hpcoed.errors import HpcoedError
from hpcoed.parallel.stopping import StopWatch
from hpcoed.parallel.tasks import Mailbox, Runner
from hpcoed.storage import hdf5
from hpcoed.storage.checkpoint import as_datasets

_NAP = 0.02  # seconds, at most; the end of a task cuts it short
_LOOKS, _BETWEEN_LOOKS = 10, 0.2  # seconds; a network file system can lag


def _sees(path: Path, text: str) -> bool:
    for _ in range(_LOOKS):
        with contextlib.suppress(OSError):
            if text in path.read_text():
                return True
        time.sleep(_BETWEEN_LOOKS)
    return False


def serve(comm: Any, watch: StopWatch) -> HpcoedError | None:
    """Run tasks until the master ends the job, and return the error that ended it, if any."""
    mail, runner = Mailbox(comm), Runner(comm.rank)
    shared: dict[int, Any] = {}
    to_hold: dict[int, str] = {}
    held: dict[str, bytes] = {}  # results that this rank may be asked to write
    told = False
    while True:
        match mail.receive():
            case ("task", ticket, task, name, hold):
                if task.shared is not None:
                    shared[name] = pickle.loads(task.shared)
                runner.give(ticket, task._replace(shared=shared[name]))
                if hold:
                    to_hold[ticket] = task.key
            case ("forget", keys):
                for key in keys:
                    held.pop(key, None)
            case ("next step",):
                shared.clear()
                held.clear()
            case ("write records", path, keys):
                rows = as_datasets({key: held.pop(key) for key in keys})
                hdf5.write_together(comm, hdf5.Share(path, rows, {}))
            case ("look for", path, text):
                comm.allgather(_sees(path, text))
            case ("write share", share):
                hdf5.write_together(comm, share)
            case ("end", error):
                runner.close()
                mail.send(0, "goodbye")
                mail.flush()
                return error
            case None:
                if watch.signalled and not told:
                    mail.send(0, "signal", watch.signalled)
                    told = True
                if outcome := runner.take(mail.patience(_NAP, _NAP if runner.in_hand else 0)):
                    if outcome.ticket in to_hold:
                        held[to_hold.pop(outcome.ticket)] = outcome.payload
                    mail.send(0, "done", outcome)
