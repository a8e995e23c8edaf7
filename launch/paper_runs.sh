# shellcheck shell=bash
# The runs behind the paper's tables and figures. Sourced by reproduce.sh and reproduce.sbatch.

# reproduce_paper LAUNCHER [FOLDER [STUDY...]] [-- OPTION...]. Finished runs are kept, and unfinished ones resumed.
reproduce_paper() {
    local launcher=$1 folder=results studies=() study
    shift
    if [[ $# -gt 0 && $1 != -- ]]; then
        folder=$1
        shift
    fi
    while [[ $# -gt 0 && $1 != -- ]]; do
        studies+=("$1")
        shift
    done
    [[ $# == 0 ]] || shift
    [[ ${#studies[@]} -gt 0 ]] || studies=(death-{1,2,3,4,6,8} pk-15 logistic-{6,10,24,48})
    mkdir -p "$folder" || return
    for study in "${studies[@]}"; do
        "$launcher" run "$study" --out "$folder/$study.default.nc" "$@" || return
        "$launcher" run "$study" --preset paper --out "$folder/$study.paper.nc" "$@" || return
        if [[ $study != death-* ]]; then
            "$launcher" run "$study" --method ace --out "$folder/$study.ace.nc" "$@" || return
        fi
    done
    python "$(dirname "${BASH_SOURCE[0]}")/../analysis/paper.py" "$folder"
}
