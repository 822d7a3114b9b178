#!/usr/bin/env bash
# One run for each index of a job array. Submit it from the folder that holds jobscripts/.
#   sbatch --array=1-20 jobscripts/array.sh STUDY.toml                  the index is the seed
#   sbatch --array=1-3  jobscripts/array.sh STUDY.toml OVERRIDES.txt    the index is a line
# A line of OVERRIDES.txt holds KEY=VALUE pairs, parted by semicolons.
# Run N goes to runs/<study>-N. HPCOED_SLURM_SCRIPT names slurm.sh if it is elsewhere.
#SBATCH --job-name=hpcoed
#SBATCH --time=01:00:00
#SBATCH --signal=B:USR1@90
#SBATCH --requeue
#SBATCH --open-mode=append
set -euo pipefail

if [ $# -eq 0 ] || [ -z "${SLURM_ARRAY_TASK_ID:-}" ]; then
    echo "usage: sbatch --array=1-N array.sh STUDY.toml [OVERRIDES.txt] [options of hpcoed run]" >&2
    exit 2
fi
study=$1 index=$SLURM_ARRAY_TASK_ID
shift
options=(--set "seed=$index")
if [ $# -gt 0 ] && [[ $1 != -* ]]; then
    line=$(tr -d '\r' <"$1" | awk -v n="$index" 'NR == 1 { sub(/^\357\273\277/, "") } NR == n')
    IFS=';' read -r -a pairs <<<"$line"
    options=()
    for pair in "${pairs[@]}"; do
        [[ $pair =~ ^[[:space:]]*$ ]] || options+=(--set "$pair")
    done
    if [ ${#options[@]} -eq 0 ]; then
        echo "$1, line $index: there is no override. Give --array one index for each line." >&2
        exit 2
    fi
    shift
fi
# SLURM runs a copy of this file, so its own folder does not lead to slurm.sh.
exec bash "${HPCOED_SLURM_SCRIPT:-jobscripts/slurm.sh}" "$study" \
    --out "runs/$(basename "${study%.*}")-$index" "${options[@]}" "$@"
