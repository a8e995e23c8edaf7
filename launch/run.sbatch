#!/usr/bin/env bash
#SBATCH --job-name=insh
#SBATCH --ntasks=64
#SBATCH --time=1:00:00
#SBATCH --signal=USR1@60
#SBATCH --open-mode=append
#SBATCH --output=insh-%j.log
# One run on 64 ranks. Submit from the checkout, or set INSH_LAUNCH to this folder.
#
#   sbatch launch/run.sbatch logistic-48 --out logistic.nc

# shellcheck source=launch/site.sh
source "${INSH_LAUNCH:-launch}/site.sh" || exit
insh_on_all_tasks run --fill-ranks "$@"
