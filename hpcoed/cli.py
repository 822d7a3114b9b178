"""Arguments in, exit code out. Each command imports what it needs, so that light ones are quick."""

import argparse
import contextlib
import ctypes
import gc
import importlib
import io
import os
import sys
import time
from pathlib import Path
from typing import NoReturn

import hpcoed
from hpcoed.errors import HpcoedError, InputError
from hpcoed.parallel import launch
from hpcoed.parallel.stopping import StopWatch


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See {self.prog} --help.")


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="hpcoed",
        description="Find the experiments that teach the most about a model's parameters.",
        epilog="Exit codes: 0 finished, 1 failed, 2 bad input, 75 stopped with a checkpoint.",
    )
    parser.add_argument("--version", action="version", version=f"hpcoed {hpcoed.__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=purpose, description=purpose, allow_abbrev=False)

    run = command("run", "run a study on the ranks it was launched with, or resume it")
    check = command("check", "check a study, solve its model once, and say what it will cost")
    for each in (run, check):
        each.add_argument("study", type=Path, metavar="STUDY.toml")
        each.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="KEY=VALUE",
            help="override one value, as in seed=2 or steps.pair.members=100; repeatable",
        )
    run.add_argument("--out", type=Path, metavar="DIR", help="default: runs/<file stem>")
    run.add_argument("--time-limit", metavar="TIME", help="stop before: 90s, 30m, 4h or HH:MM:SS")
    run.add_argument("--checkpoint-every", default="60s", metavar="TIME", help="default: 60s")
    for name, purpose in (("status", "show a run's progress"), ("report", "redraw a run's report")):
        command(name, purpose).add_argument("folder", type=Path, metavar="DIR")
    following = command("next", "give a policy's next experiment, from the results so far")
    following.add_argument("folder", type=Path, metavar="DIR")
    following.add_argument("step", metavar="STEP")
    following.add_argument("--data", type=Path, metavar="FILE", help="a row for each round done")
    init = command("init", "copy a shipped study and a job script into a folder")
    init.add_argument("name", metavar="NAME", help="such as h2_o2 or mechanism")
    init.add_argument("folder", type=Path, nargs="?", default=Path(), metavar="DIR")
    command("doctor", "show the MPI library, the launcher and the HDF5 build")
    return parser


def _keep_freed_memory() -> None:
    """glibc hands each large array back to the system, and faulting it in again can cost as much
    as the arithmetic on it."""
    trim_threshold, top_pad, mmap_threshold = -1, -2, -3
    with contextlib.suppress(OSError, AttributeError):
        tune = ctypes.CDLL("libc.so.6").mallopt
        for option, size in ((trim_threshold, 2**26), (top_pad, 2**24), (mmap_threshold, 2**24)):
            tune(option, size)


def _run(arguments: argparse.Namespace, watch: StopWatch) -> None:
    for variable in launch.THREAD_VARIABLES:
        os.environ.setdefault(variable, "1")
    _keep_freed_memory()
    from hpcoed.driver.job import Job, execute

    timing = arguments.time_limit, arguments.checkpoint_every
    execute(Job(arguments.study, arguments.out, arguments.set, *timing), launch.join_world(), watch)


def main() -> NoReturn:
    watch, code, started = StopWatch(), 0, launch.launcher()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # batch jobs often have an ASCII locale
    speaking = not started or started.rank == 0
    with contextlib.ExitStack() as cleanup:
        try:
            arguments = _parser().parse_args()
            if arguments.command == "run":
                cleanup.enter_context(watch.listening())
                _run(arguments, watch)
            else:
                importlib.import_module(f"hpcoed.commands.{arguments.command}").main(arguments)
        except launch.Superfluous:
            pass
        except HpcoedError as error:
            code = error.exit_code
            if speaking:
                print(f"hpcoed: {error}", file=sys.stderr)
            elif not launch.in_world():
                time.sleep(1)  # a launcher may end rank 0, unheard, when another rank exits
        except BrokenPipeError:
            pass
        except KeyboardInterrupt:
            code = 130
        for stream in (sys.stdout, sys.stderr):
            with contextlib.suppress(OSError):
                stream.flush()
        gc.freeze()  # the interpreter would search every object for garbage on its way out
        launch.leave(code)
