"""Earlier releases, unpacked from git beside the checkout and run with today's libraries."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile

from support import ROOT

RELEASES = {"1db8fac": 1}  # each commit, and the format that it writes


def unpacked(commit):
    """The release's tree. It stays where it is put, so that its compiled code is used again."""
    folder = ROOT / ".releases" / commit
    if not folder.exists():
        folder.parent.mkdir(exist_ok=True)
        archive = subprocess.run(["git", "archive", commit], cwd=ROOT, stdout=-1, check=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as draft:
            with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as tree:
                tree.extractall(f"{draft}/tree", filter="data")
            try:
                os.rename(f"{draft}/tree", folder)
            except OSError:
                assert folder.exists()  # another test process was quicker
    return folder


def python_of(commit):
    """The words that start a Python in which `hpcoed` is that release."""
    return ["env", f"PYTHONPATH={unpacked(commit)}", sys.executable, "-P"]


def command_of(commit, *words):
    return [*python_of(commit), "-m", "hpcoed", *words]
