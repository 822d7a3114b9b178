#!/usr/bin/env bash
# Run a study under SLURM, and requeue until it is done.
#   sbatch --ntasks=64 [--time=04:00:00 ...] slurm.sh STUDY.toml [options of hpcoed run]
# Activate hpcoed's environment before sbatch, or set HPCOED_VENV to its folder.
# HPCOED_LAUNCHER replaces mpiexec, as in HPCOED_LAUNCHER="srun --mpi=pmix".
#SBATCH --job-name=hpcoed
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@90
#SBATCH --requeue
#SBATCH --open-mode=append
set -uo pipefail

if [ $# -eq 0 ]; then
    echo "usage: sbatch slurm.sh STUDY.toml [options of hpcoed run]" >&2
    exit 2
fi
venv=${HPCOED_VENV:-.venv}
if [ -n "${HPCOED_VENV:-}" ] || ! command -v hpcoed >/dev/null; then
    PATH=$(cd "$venv" 2>/dev/null && pwd)/bin:$PATH
fi
if ! command -v hpcoed >/dev/null; then
    echo "hpcoed is not on PATH. Activate its environment, or set HPCOED_VENV." >&2
    exit 2
fi
read -r -a launcher <<<"${HPCOED_LAUNCHER:-mpiexec -n ${SLURM_NTASKS:-${SLURM_JOB_NUM_NODES:-1}}}"

out=runs/$(basename "${1%.*}")
previous=
for word in "$@"; do
    [ "$previous" = --out ] && out=$word
    [[ $word == --out=* ]] && out=${word#--out=}
    previous=$word
done
# Every checkpoint has a new name, so a change in this list is progress.
checkpoints() { printf '%s\n' "$out"/checkpoint/*.h5; }
before=$(checkpoints)

# The launcher runs in the background, because bash runs no trap during a foreground command.
# The request goes through a file: a signal would kill a launcher or rank that is still starting.
HPCOED_STOP_FILE=${out%/}.stop-${SLURM_JOB_ID:-$$}
export HPCOED_STOP_FILE
rm -f "$HPCOED_STOP_FILE"
cancelled=
request_stop() { mkdir -p "$(dirname "$out")" && touch "$HPCOED_STOP_FILE"; }
trap request_stop USR1
trap 'cancelled=yes; request_stop' TERM INT
"${launcher[@]}" hpcoed run "$@" &
job=$!
while kill -0 "$job" 2>/dev/null; do wait "$job"; done
wait "$job"
code=$?
trap "" USR1
trap - TERM INT
rm -f "$HPCOED_STOP_FILE"

if [ "$code" -eq 75 ] && [ -z "$cancelled" ]; then
    if [ "$(checkpoints)" = "$before" ]; then
        echo "No task finished in this allocation, so it is not requeued. Ask for more time." >&2
    else
        # One task of an array has the array's own id, which would requeue them all.
        this=${SLURM_ARRAY_TASK_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
        echo "Requeueing job ${this:=$SLURM_JOB_ID}."
        scontrol requeue "$this"
    fi
fi
exit "$code"
