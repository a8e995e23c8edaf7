#!/usr/bin/env bash
# Installs the package as a stranger would, into a new environment outside the checkout, and uses it there.
#
#   tests/install.sh wheel      from a wheel built now
#   tests/install.sh git        from the checkout's last commit, by a git URL
#   tests/install.sh oldest     from a wheel, with the oldest dependencies that pyproject.toml allows
set -euo pipefail

root=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"
"${PYTHON:-python3}" -m venv venv
export PATH=$work/venv/bin:$PATH

if [[ $1 == git ]]; then
    packages=("git+file://$root" mpich)
else
    pip wheel --quiet --no-deps --wheel-dir dist "$root" 2>log || { cat log; exit 1; }
    packages=("$(echo dist/*.whl)[mpich]")
fi
if [[ $1 == oldest ]]; then
    mapfile -t -O 1 packages < <(sed -n '/^dependencies/,/^mpich/p' "$root/pyproject.toml" | grep -oE '[A-Za-z0-9]+>=[0-9.]+' | sed 's/>=/==/')
fi
pip install --quiet --no-compile "${packages[@]}" 2>log || { cat log; exit 1; }

grep -q "Frances Y. Kuo and Stephen Joe" venv/lib/*/site-packages/insh_mpi-*/licenses/NOTICE
mpirun -n 2 python -m insh_mpi | grep "expected information gain: 0.1897"
insh init death-2 mine
insh run mine/study.toml --out mine.nc | grep "expected information gain: 0.1710"
insh report mine.nc --out report
grep -q Converged report/index.html
if [[ $1 == oldest ]]; then
    pip install --quiet pytest pytest-mpi pytest-timeout xarray "${packages[@]}" 2>log || { cat log; exit 1; }
    python -m pytest -q -p no:cacheprovider "$root"/tests/{kernels,estimators/test_closed_forms.py,history}
fi
echo "Installed from $1, and it works."
