# shellcheck shell=bash
# Sourced by every batch script. Run `bash launch/site.sh` once on a login node to install.

# ======================== SITE SETTINGS: edit this block, and nothing else ========================
# module load python/3.11 openmpi
INSH_SRUN_MPI=${INSH_SRUN_MPI:-}  # empty for the site's default. docs/clusters.md has each library's
INSH_SETUP=${INSH_SETUP:-site}    # site: the module's MPI. mpich: the PyPI wheel, with pmi2
INSH_MAX_REQUEUES=${INSH_MAX_REQUEUES:-20}
# sbatch reads the account and partition before any script runs, so put these in your ~/.bashrc:
#   export SBATCH_ACCOUNT=... SBATCH_PARTITION=...
# ==================================================================================================

INSH_LAUNCH=$(cd "$(dirname "${BASH_SOURCE[0]}")" && pwd)
venv=$("$INSH_LAUNCH/setup.sh" "$INSH_SETUP") || exit
export PATH=$venv/bin:$PATH

unset INSH_SERIAL  # sbatch passes it on from the shell, where it may have been needed
export SLURM_EXPORT_ENV=ALL  # where a site sets --export=NONE, srun would drop the modules and PATH set here

# In an array, the last task's SLURM_JOB_ID stands for the whole array.
insh_job=${SLURM_ARRAY_JOB_ID:+${SLURM_ARRAY_JOB_ID}_$SLURM_ARRAY_TASK_ID}
insh_job=${insh_job:-${SLURM_JOB_ID:-}}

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
    local restarts=${SLURM_RESTART_COUNT:-0} argument arguments=() errors status
    for argument in "$@"; do
        # SLURM may restart any job, and --overwrite would then throw away the work done so far.
        [[ $argument == --overwrite && $restarts -gt 0 ]] || arguments+=("$argument")
    done
    errors=$(mktemp)
    # Without --wait, the survivors of a killed rank would idle until the time limit.
    {
        srun ${INSH_SRUN_MPI:+"--mpi=$INSH_SRUN_MPI"} --wait=10 "$venv/bin/python" -m insh_mpi "${arguments[@]}" 2>&1 >&3 |
            tee "$errors" >&2
        status=${PIPESTATUS[0]}
    } 3>&1
    if [[ $status != 0 ]] && { [[ $status == 253 ]] || grep -qiE 'out of memory$|oom[-_]kill' "$errors"; }; then
        echo "insh: a rank ran out of memory and was killed. The job is not requeued, since that would happen again." \
            "Submit it with a larger --mem-per-cpu, or with fewer ranks on a node, and it resumes." >&2
        status=1
    fi
    rm -f "$errors"
    return "$status"
}

# A signal ended a rank, but not the job, as scancel would have.
lost_a_rank() {
    [[ $1 -gt 128 && $(squeue --noheader --jobs "$insh_job" --format %T) == RUNNING ]]
}

# Status 75 means stopped early and resumable. SLURM's own --requeue covers neither a time-out nor a lost rank.
requeue_if_unfinished() {
    if [[ ${SLURM_RESTART_COUNT:-0} -lt $INSH_MAX_REQUEUES ]] && { [[ $1 == 75 ]] || lost_a_rank "$1"; }; then
        echo "Unfinished, so requeueing job $insh_job." >&2
        scontrol requeue "$insh_job"
    fi
    return "$1"
}
