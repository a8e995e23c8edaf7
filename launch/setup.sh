#!/usr/bin/env bash
# Installs this checkout into a virtual environment, unless that is up to date, and prints the environment's path.
#
#   launch/setup.sh            MPI from PyPI (the mpich wheel), in .venv
#   launch/setup.sh site       the MPI already on PATH, such as a cluster's module, in .venv-site
#   launch/setup.sh test       as the first, with the test tools
#
# PYTHON chooses the interpreter, and INSH_VENV another place for the environment.
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
compile=--compile
case ${1:-mpich} in
    mpich) extras="[mpich]" venv=$root/.venv ;;
    test) extras="[mpich,test]" venv=$root/.venv compile=--no-compile ;;  # it takes half of the time
    site) extras="" venv=$root/.venv-site ;;
    *) echo "usage: launch/setup.sh [site | test]" >&2; exit 2 ;;
esac
venv=${INSH_VENV:-$venv}
stamp=$venv/installed-${1:-mpich}

find_python() {
    for python in ${PYTHON:+"$PYTHON"} python3 python3.13 python3.12 python3.11; do
        if "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            echo "$python"
            return
        fi
    done
    echo "insh-mpi needs Python 3.11 or later. Install it, or set PYTHON to its path." >&2
    exit 2
}

if ! cmp -s "$root/pyproject.toml" "$stamp"; then
    echo "Setting up $venv. This takes a minute, once." >&2
    if [[ ! -x $venv/bin/pip ]]; then
        python=$(find_python)
        "$python" -m venv "$venv" >&2
    fi
    if ! "$venv/bin/python" -m pip install "$compile" --editable "$root$extras" >"$venv/install.log" 2>&1; then
        tail -n 20 "$venv/install.log" >&2
        echo "The install failed. The whole log is $venv/install.log." >&2
        exit 1
    fi
    cp "$root/pyproject.toml" "$stamp"
fi
echo "$venv"
