"""What the launcher says about this process, and whether the MPI library agrees."""

import contextlib
import ctypes
import os
import select
import signal
import stat
import sys
from typing import Any, NamedTuple, NoReturn

from hpcoed.errors import InputError

# In order: mpiexec inside an allocation starts its helpers with srun, so SLURM speaks last.
_LAUNCHERS = (
    ("Open MPI's mpiexec", "OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("a PMI launcher (MPICH's or Intel's mpiexec, or srun --mpi=pmi2)", "PMI_SIZE", "PMI_RANK"),
    ("srun", "SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
    ("a PMIx launcher", "", "PMIX_RANK"),
    ("Cray's launcher", "", "PALS_RANKID"),
    ("Cray's launcher", "", "ALPS_APP_PE"),
    ("a PMI launcher", "", "PMI_ID"),
)
_LAUNCHER_PREFIXES = (
    "PMI_",
    "PMIX_",
    "OMPI_",
    "OPAL_",
    "PRTE_",
    "HYDRA_",
    "MPI_LOCAL",
    "SLURM_",
    "PALS_",
    "I_MPI_HYDRA_",
)
THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
_SPENT = (
    "The launcher's connection is closed, as after an earlier MPI program in the same launch, so "
    "the first task runs the study alone. To use every task, give each run a launch of its own."
)


class Superfluous(InputError):
    """This task has no part in a run that the first one does alone."""


class Launcher(NamedTuple):
    name: str
    size: int | None
    rank: int


def launcher() -> Launcher | None:
    for name, size, rank in _LAUNCHERS:
        if rank in os.environ and (not size or size in os.environ):
            return Launcher(name, int(os.environ[size]) if size else None, int(os.environ[rank]))
    return None


def _mpi() -> Any:
    """mpi4py, with the library loaded but not started."""
    import mpi4py

    if "mpi4py.MPI" not in sys.modules:
        mpi4py.rc(initialize=False, finalize=True)
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError):
        fix = 'Load your site\'s MPI module, or install one with pip install ".[mpich]"'
        raise InputError(f"mpi4py finds no MPI library. {fix}.") from None
    return MPI


def library() -> str:
    return " ".join(_mpi().Get_library_version().split("\n")[0].split(",")[0].strip("\0").split())


def matching_launchers() -> str:
    if "Open MPI" in library():
        return "Open MPI's own mpiexec, or srun --mpi=pmix"
    beside = os.path.join(os.path.dirname(sys.executable), "mpiexec")
    return f"{beside if os.path.exists(beside) else 'its own mpiexec'}, or srun --mpi=pmi2"


def _mismatch(started: Launcher) -> InputError:
    return InputError(
        f"The launcher does not match the MPI library: {started.name} started the tasks, but "
        f"mpi4py uses {library()}, so each task would run the whole study alone. "
        f"Launch with {matching_launchers()}. `hpcoed doctor` says more."
    )


def _hung_up(descriptor: int) -> bool:
    try:
        if not stat.S_ISSOCK(os.fstat(descriptor).st_mode):
            return True
    except OSError:
        return True
    poll = select.poll()
    poll.register(descriptor, select.POLLIN)
    return bool(poll.poll(0))  # a launcher never speaks first


def _in_slurm_shell() -> bool:
    """Was this typed into `srun --pty`, with no launcher in front?"""
    if "SLURM_PTY_PORT" not in os.environ:
        return False
    if "MPI_LOCALNRANKS" in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ:
        return False
    # A new srun hands the shell's variables on, but gives its tasks no terminal.
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return False
    return True


def _left_over() -> bool:
    """Are the launcher's variables those of a shell, or of an earlier program? MPI would abort."""
    if _in_slurm_shell():
        return True
    descriptor = os.environ.get("PMI_FD", "")
    return descriptor.isdigit() and _hung_up(int(descriptor))


def join_world() -> Any:
    """The communicator of the job that a launcher started, or None without a launcher."""
    started = launcher()
    if started is None or started.size == 1:
        return None
    if not in_world() and _left_over():
        if started.rank:
            raise Superfluous(_SPENT)
        if not _in_slurm_shell():
            print(f"hpcoed: {_SPENT}", file=sys.stderr)
        return None
    mpi = _mpi()
    # These pairs would abort inside MPI_Init, before any message of ours.
    open_mpi = "Open MPI" in library()
    if started.name.startswith("Open MPI") and "MPICH" in library():
        raise _mismatch(started)
    unaided = not any(name.startswith(("PMI", "PALS")) for name in os.environ)
    if started.name == "srun" and unaided and (open_mpi or "CRAY" not in library().upper()):
        raise _mismatch(started)
    if not mpi.Is_initialized():
        mpi.Init_thread(mpi.THREAD_FUNNELED)
    if mpi.COMM_WORLD.size == 1 and (started.size or started.rank + 1) > 1:
        raise _mismatch(started)
    return mpi.COMM_WORLD


def environment_alone() -> dict[str, str]:
    """This process's, without what would make a child that starts MPI try to join the job."""
    return {
        name: value
        for name, value in os.environ.items()
        if not name.startswith(_LAUNCHER_PREFIXES) or name.startswith("OMPI_ALLOW_RUN_AS_ROOT")
    }


def in_world() -> bool:
    mpi = sys.modules.get("mpi4py.MPI")
    return bool(mpi and mpi.Is_initialized() and not mpi.Is_finalized())


def _sign_off() -> None:
    """MPICH tells its launcher that it has finished in a C exit handler. If that never runs, the
    launcher kills the other ranks and returns 9 or 0. A forked copy has no other thread to
    upset, so it can run the handlers."""
    with contextlib.suppress(OSError):
        if child := os.fork():
            os.waitpid(child, 0)
        else:
            signal.signal(signal.SIGALRM, signal.SIG_DFL)
            signal.alarm(5)  # a handler may want a lock that the missing thread held
            ctypes.PyDLL(None).exit(0)


def leave(code: int) -> NoReturn:
    """End this rank. Unless all went well, a task still running in its thread is not waited for."""
    joined = in_world()
    if joined:
        _mpi().Finalize()
    if not code:
        sys.exit(0)
    if joined and "PMI_RANK" in os.environ:
        _sign_off()
    os._exit(code)
