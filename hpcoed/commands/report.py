"""`hpcoed report`."""

import argparse

from hpcoed.report.page import write_report
from hpcoed.storage.lock import read_summary
from hpcoed.storage.ownership import Owned


def main(arguments: argparse.Namespace) -> None:
    read_summary(arguments.folder)  # refuses a folder that is no run's, before writing to it
    write_report(Owned(arguments.folder), lambda draw, run, jobs: [draw(run, job) for job in jobs])
    print(f"Report: {arguments.folder / 'report.html'}")
