#!/usr/bin/env bash
# Runs insh on this machine, setting up on first use. It takes every core, or INSH_RANKS of them.
#
#   launch/local.sh run pk-15 --out pk.nc
set -euo pipefail

venv=$("$(dirname "${BASH_SOURCE[0]}")/setup.sh")
export PATH=$venv/bin:$PATH
if [[ ! ${1:-run} =~ ^(run|size|evaluate|windows|compare|report)$ ]] || [[ ${INSH_SERIAL:-0} != 0 ]]; then
    exec python -m insh_mpi "$@"
fi
if [[ -t 2 ]]; then
    export INSH_PROGRESS=${INSH_PROGRESS:-bar}  # mpirun hides the terminal from its ranks
fi
# nproc would obey OMP_NUM_THREADS, which many people set to 1.
cores=$(env -u OMP_NUM_THREADS nproc 2>/dev/null || getconf _NPROCESSORS_ONLN)
exec mpirun -n "${INSH_RANKS:-$cores}" python -m insh_mpi "$@"
