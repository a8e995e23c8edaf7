#!/usr/bin/env bash
# Runs the paper's studies on this machine, then makes its tables and figures. Run it again to resume.
#
#   launch/reproduce.sh                          all eleven, into results/ (many core-hours)
#   launch/reproduce.sh results death-2 pk-15    only these
set -euo pipefail

launch=$(dirname "${BASH_SOURCE[0]}")
venv=$("$launch/setup.sh")
export PATH=$venv/bin:$PATH
# shellcheck source=launch/paper_runs.sh
source "$launch/paper_runs.sh"
reproduce_paper "$launch/local.sh" "$@"
