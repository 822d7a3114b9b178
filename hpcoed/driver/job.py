"""One job on any number of ranks: the master runs the study, the others serve, all end alike."""

import contextlib
import sys
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from hpcoed.driver.door import admit
from hpcoed.errors import InputError, unexpected
from hpcoed.models import processes
from hpcoed.parallel.launch import join_world
from hpcoed.parallel.stopping import StopWatch
from hpcoed.study import units
from hpcoed.study.parse import Source

if TYPE_CHECKING:
    from hpcoed.parallel.pool import Pool
    from hpcoed.results import Run


class Job(NamedTuple):
    """What `hpcoed run` was asked, as it was given."""

    study: Source
    out: str | Path | None
    overrides: Sequence[str]
    time_limit: str | float | None
    checkpoint_every: str | float

    @property
    def folder(self) -> Path:
        stem = "study" if isinstance(self.study, Mapping) else Path(self.study).stem
        return Path(self.out or Path("runs", stem))


def _seconds(flag: str, given: Any) -> float:
    try:
        return units.duration(given)
    except ValueError as error:
        raise InputError(f"{flag}: {error}") from None


@contextlib.contextmanager
def _computing() -> Iterator[None]:
    """What any rank needs while it runs tasks."""
    import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the limit below reaches it)
    from threadpoolctl import threadpool_limits

    with contextlib.ExitStack() as cleanup:
        cleanup.enter_context(threadpool_limits(1))
        # The thread that talks to other ranks must not wait long for the one that computes.
        cleanup.callback(sys.setswitchinterval, sys.getswitchinterval())
        sys.setswitchinterval(1e-3)
        yield


def _pool(comm: Any, watch: StopWatch) -> "Pool":
    """Imported late, so that a study's typo is refused at once."""
    from hpcoed.parallel.pool import Pool

    return Pool(comm, watch)


def _lead(job: Job, comm: Any, watch: StopWatch) -> None:
    pool, error = None, None
    try:
        every = _seconds("--checkpoint-every", job.checkpoint_every)
        limit = job.time_limit
        watch.set_limits(None if limit is None else _seconds("--time-limit", limit))
        plan = admit(job.study, job.overrides)

        from hpcoed.driver.master import run_plan

        with _computing():
            pool = _pool(comm, watch)
            pool.checkpoint_every = every
            run_plan(plan, pool, job.folder)
    except Exception as cause:
        error = unexpected(cause, 0)
    if comm and not pool:
        pool = _pool(comm, watch)  # to dismiss the workers
    if pool and not pool.close(error):
        print(error or "A rank does not answer.", file=sys.stderr, flush=True)
        comm.Abort(error.exit_code if error else 1)
    if error:
        raise error


def execute(job: Job, comm: Any, watch: StopWatch) -> None:
    """Raises the same HpcoedError on every rank."""
    with contextlib.ExitStack() as cleanup:
        cleanup.callback(processes.end_all)
        if comm:
            comm = comm.Dup()
            cleanup.callback(comm.Free)
        if comm is None or comm.rank == 0:
            _lead(job, comm, watch)
            return
        from hpcoed.parallel.worker import serve

        with _computing():
            error = serve(comm, watch)
    if error:
        raise error


def run(
    study: Source,
    out: str | Path | None = None,
    comm: Any = None,
    *,
    overrides: Sequence[str] = (),
    time_limit: str | float | None = None,
    checkpoint_every: str | float = 60,
) -> "Run":
    """Run or resume a study, given as a file or a dict, and return it loaded.

    Every rank of `comm` calls this; by default those are the ranks that the launcher started.
    """
    from hpcoed.results import load

    job = Job(study, out, overrides, time_limit, checkpoint_every)
    watch = StopWatch()
    with watch.listening():
        comm = join_world() if comm is None else comm
        execute(job, comm, watch)
    loaded: Any  # only the master need see the folder
    try:
        loaded = load(job.folder) if comm is None or comm.rank == 0 else None
    except InputError as error:
        loaded = error
    loaded = comm.bcast(loaded) if comm else loaded
    if isinstance(loaded, InputError):
        raise loaded
    if isinstance(study, Mapping) and callable(function := study.get("model", {}).get("function")):
        loaded._function = function
    return loaded
