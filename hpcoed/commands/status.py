"""`hpcoed status`."""

import argparse

from hpcoed.report import words
from hpcoed.storage.files import read_json
from hpcoed.storage.lock import read_summary


def main(arguments: argparse.Namespace) -> None:
    summary = read_summary(arguments.folder)
    run, status = summary["run"], summary["status"]
    progress = read_json(arguments.folder / "checkpoint" / "progress.json") or {}
    print(f"{run['study']}: {status}, {len(summary['steps'])} of {len(run['inputs'])} steps done")
    unfinished = [step for step in run["inputs"] if step not in summary["steps"]]
    for step in run["inputs"]:
        if result := summary["steps"].get(step):
            print(f"  {step}: done in {run['seconds'][step]:.1f} s. {words.outcome(result)}")
            for warning in result["warnings"]:
                print(f"    Warning: {warning}")
        elif step != unfinished[0]:
            print(f"  {step}: waiting")
        elif progress.get("step") == step:
            print(f"  {step}: {progress['done']:,} of {progress['total']:,} {progress['what']}")
        else:
            print(f"  {step}: {'started' if status == 'running' else 'next'}")
    if status != "complete" and status != "running":
        print(
            run.get("message", "Its job died. The same command resumes from the last checkpoint.")
        )
