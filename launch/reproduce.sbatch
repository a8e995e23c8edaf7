#!/usr/bin/env bash
#SBATCH --job-name=insh-paper
#SBATCH --ntasks=64
#SBATCH --time=4:00:00
#SBATCH --signal=USR1@60
#SBATCH --open-mode=append
#SBATCH --output=insh-%j.log
#SBATCH --requeue
# The twin of reproduce.sh, with the same arguments. It requeues itself until every run is finished.
#
#   sbatch launch/reproduce.sbatch results

# shellcheck source=launch/site.sh
source "${INSH_LAUNCH:-launch}/site.sh" || exit
# shellcheck source=launch/paper_runs.sh
source "$INSH_LAUNCH/paper_runs.sh"
reproduce_paper insh_on_all_tasks "$@"
requeue_if_unfinished $?
