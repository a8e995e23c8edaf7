#!/usr/bin/env bash
#SBATCH --job-name=insh-array
#SBATCH --ntasks=8
#SBATCH --time=1:00:00
#SBATCH --signal=USR1@60
#SBATCH --open-mode=append
#SBATCH --output=insh-%A-%a.log
#SBATCH --array=1-5
# One run an array task. The tasks go through the studies with seed 1, then again with seed 2, and so on.
# Options for every run follow "--". Each history is named after its study and seed.
#
#   sbatch --array=1-5 launch/array.sbatch pk-15
#   sbatch --array=1-2 launch/array.sbatch logistic-6 logistic-10 -- --preset paper

# shellcheck source=launch/site.sh
source "${INSH_LAUNCH:-launch}/site.sh" || exit
studies=()
while [[ $# -gt 0 && $1 != -- ]]; do
    studies+=("$1")
    shift
done
shift
if [[ ${#studies[@]} == 0 || $SLURM_ARRAY_TASK_ID -lt 1 || " $* " == *" --out"* ]]; then
    echo "usage: sbatch --array=1-N launch/array.sbatch STUDY... [-- OPTION...], without --out" >&2
    exit 2
fi
index=$((SLURM_ARRAY_TASK_ID - 1))
insh_on_all_tasks run --fill-ranks "${studies[index % ${#studies[@]}]}" --seed $((index / ${#studies[@]} + 1)) "$@"
