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

unset INSH_SERIAL  # sbatch passes it on from the shell, where it may have been needed

# Killed MPICH ranks leave shared memory behind, named after the job and step. A restart has the same ids, and would
# hang or die on it in MPI_Init. So remove what this user owns and no process has mapped.
if [[ ${SLURM_RESTART_COUNT:-0} -gt 0 ]]; then
    # shellcheck disable=SC2016  # for the shell on each node
    srun --mpi=none --ntasks="${SLURM_JOB_NUM_NODES:-1}" --ntasks-per-node=1 bash -c '
        for file in /dev/shm/mpich_{shm,vci}_*; do
            if [[ -O $file ]] && ! grep -qsF "$file" /proc/[0-9]*/maps; then rm -f "$file"; fi
        done'
fi

# insh on every task of the allocation.
insh_on_all_tasks() {
    local restarts=${SLURM_RESTART_COUNT:-0} argument arguments=()
    for argument in "$@"; do
        # SLURM may restart any job, and --overwrite would then throw away the work done so far.
        [[ $argument == --overwrite && $restarts -gt 0 ]] || arguments+=("$argument")
    done
    # Without --wait, the survivors of a killed rank would idle until the time limit.
    srun --mpi="$INSH_SRUN_MPI" --wait=10 "$venv/bin/python" -m insh_mpi "${arguments[@]}"
}

# A signal ended a rank, but not the job, as scancel would have.
lost_a_rank() {
    [[ $1 -gt 128 && $(squeue --noheader --jobs "$SLURM_JOB_ID" --format %T) == RUNNING ]]
}

# Status 75 means stopped early and resumable. SLURM's own --requeue covers neither a time-out nor a lost rank.
requeue_if_unfinished() {
    if [[ ${SLURM_RESTART_COUNT:-0} -lt $INSH_MAX_REQUEUES ]] && { [[ $1 == 75 ]] || lost_a_rank "$1"; }; then
        echo "Unfinished, so requeueing job $SLURM_JOB_ID." >&2
        scontrol requeue "$SLURM_JOB_ID"
    fi
    return "$1"
}
