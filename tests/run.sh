#!/usr/bin/env bash
# Every check: lint, types, the tests, the MPI tests under each MPI library at hand, SLURM, and the wheel.
# It installs the Python side itself. With --system (root on Debian or Ubuntu) it also installs Open MPI and SLURM,
# and tests the batch scripts on a private cluster.
set -euo pipefail

cd "$(dirname "${BASH_SOURCE[0]}")/.."
step() { printf '\n== %s (%d s in)\n' "$1" "$SECONDS"; }

install_system_packages() {
    local packages=(openmpi-bin slurmctld slurmd slurm-client iproute2 netcdf-bin shellcheck)
    if ! dpkg -s "${packages[@]}" >/dev/null 2>&1; then
        apt-get update -qq
        DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends "${packages[@]}" >/dev/null
    fi
}

system=false
if [[ ${1:-} == --system ]]; then
    system=true
    install_system_packages &
    installing=$!
fi
unset PYTHONDONTWRITEBYTECODE  # hundreds of commands are started
nice -n 19 tests/install.sh wheel &  # beside the rest, in the moments that they leave a core idle
wheel=$!
venv=$(launch/setup.sh test)
export PATH=$venv/bin:$PATH

step "lint and types"
ruff check .
ruff format --check --quiet .
mypy &  # one core's work, so the tests start beside it
types=$!
if $system; then wait "$installing"; fi
if command -v shellcheck >/dev/null; then shellcheck -x launch/*.s* tests/*.sh tests/slurm/*.sh .ci/run; fi

step "tests"
python -m pytest -q -n 2 --dist worksteal -m "not mpi and not slurm and not crowded"
wait "$types"
python -m pytest -q -m crowded tests/run

# pytest-mpi neither launches MPI nor times out, and without --with-mpi it skips its tests.
mpi_tests() { timeout 200 "$1" -n 3 python -m pytest -q --color=no -p no:cacheprovider --with-mpi tests/mpi; }
step "MPI tests under the MPICH wheel"
mpi_tests mpirun

if open_mpirun=$(command -v mpirun.openmpi); then
    step "MPI tests under Open MPI"
    (
        export MPI4PY_LIBMPI=libmpi.so.40 INSH_TEST_MPIRUN=$open_mpirun OMPI_MCA_rmaps_base_oversubscribe=1
        export PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe OMPI_MCA_mpi_yield_when_idle=1
        export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
        mpi_tests "$open_mpirun"
        python -m pytest -q -n 2 tests/run/test_processes.py -k "(number_of_ranks and nested) or hang or SIGUSR1"
    )
else
    echo "Open MPI is not installed, so only MPICH was tested. See --system."
fi

step "SLURM, and the wheel"
if $system; then
    tests/slurm/cluster.sh python -m pytest -q -n 4 -m slurm  # they mostly wait
else
    echo "The SLURM scripts were not tested. See --system."
fi
wait "$wheel"
step "all passed"
