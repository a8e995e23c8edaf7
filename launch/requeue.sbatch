#!/usr/bin/env bash
#SBATCH --job-name=insh-long
#SBATCH --ntasks=64
#SBATCH --time=4:00:00
#SBATCH --signal=USR1@60
#SBATCH --open-mode=append
#SBATCH --output=insh-%j.log
#SBATCH --requeue
# A long run that requeues itself until it is finished, also after losing a rank. scancel ends it for good.
#
#   sbatch launch/requeue.sbatch logistic-48 --preset paper --out logistic.nc

# shellcheck source=launch/site.sh
source "${INSH_LAUNCH:-launch}/site.sh" || exit
insh_on_all_tasks run --fill-ranks "$@"
requeue_if_unfinished $?
