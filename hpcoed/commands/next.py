"""`hpcoed next`."""

import argparse
import json
import sys

from hpcoed.bench import next_from_file
from hpcoed.models import processes
from hpcoed.results import load


def main(arguments: argparse.Namespace) -> None:
    run = load(arguments.folder)
    try:
        policy = run.policy(arguments.step)
        experiment, warnings = next_from_file(policy, arguments.data)
    finally:
        processes.end_all()
    for warning in warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    if experiment is None:
        print(f"All {policy.rounds} rounds are done.")
    for name, value in (experiment or {}).items():
        unit = run.study["design"][name].get("unit", "")
        text = f"{value:.8g}" if isinstance(value, float) else json.dumps(value, ensure_ascii=False)
        print(f"{name} = {text} {unit}".rstrip())
