# shellcheck shell=bash
# Sourced by every batch script. Run `bash launch/site.sh` once on a login node to install.

# ======================== SITE SETTINGS: edit this block, and nothing else ========================
# module load python/3.11 openmpi
INSH_SRUN_MPI=${INSH_SRUN_MPI:-pmix}  # pmix for Open MPI, pmi2 for MPICH; see: srun --mpi=list
INSH_SETUP=${INSH_SETUP:-site}        # site: the module's MPI. mpich: the PyPI wheel, with pmi2
INSH_MAX_REQUEUES=${INSH_MAX_REQUEUES:-20}
# sbatch reads the account and partition before any script runs, so put these in your ~/.bashrc:
#   export SBATCH_ACCOUNT=... SBATCH_PARTITION=...
# ==================================================================================================

INSH_LAUNCH=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
venv=$("$INSH_LAUNCH/setup.sh" "$INSH_SETUP") || exit
export PATH=$venv/bin:$PATH

# insh on every task of the allocation.
insh_on_all_tasks() {
    srun --mpi="$INSH_SRUN_MPI" "$venv/bin/python" -m insh_mpi "$@"
}

# Status 75 means stopped early and resumable. SLURM's own --requeue does not cover a time-out.
requeue_if_unfinished() {
    if [[ $1 == 75 && ${SLURM_RESTART_COUNT:-0} -lt $INSH_MAX_REQUEUES ]]; then
        echo "Unfinished, so requeueing job $SLURM_JOB_ID." >&2
        scontrol requeue "$SLURM_JOB_ID"
    fi
    return "$1"
}
