"""Whether the checkout gives a commit's results on the small studies, bit for bit, as a restructuring must."""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from common import ROOT, extracted, print_header, print_row  # isort: skip

from small_studies import STUDIES

COMPARED = ("design", "utility", "standard_error", "sd_after", "shrinkage_percent", "even_points", "evaluations")


def result_of(name):
    import insh_mpi

    study, options = STUDIES[name] if isinstance(STUDIES[name], tuple) else (insh_mpi.Study(**STUDIES[name]), {})
    started = time.process_time()
    found = vars(insh_mpi.find_design(study, **options))
    texts = {key: repr(found[key].tolist() if key == "design" else found[key]) for key in COMPARED}
    return texts | {"seconds": time.process_time() - started}


def results_of(code, names):
    """Worked out in a process that imports the package from this folder."""
    env = os.environ | {"PYTHONPATH": str(code), "INSH_SERIAL": "1", "INSH_PROGRESS": "none"}
    return json.loads(subprocess.check_output([sys.executable, __file__, "--print", *names], env=env))


def earlier_results(commit, names, kept):
    known = json.loads(kept.read_text()) if kept and kept.exists() else {}
    if missing := [name for name in names if name not in known]:
        with tempfile.TemporaryDirectory() as scratch:
            known |= results_of(extracted(commit, Path(scratch)), missing)
    if kept:
        kept.write_text(json.dumps(known))
    return known


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("studies", nargs="*", default=list(STUDIES))
    parser.add_argument("--commit", default="HEAD")
    parser.add_argument("--keep", type=Path, help="a file for the commit's results, so that they are worked out once")
    parser.add_argument("--print", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.print:
        print(json.dumps({name: result_of(name) for name in options.studies}))
        sys.exit()
    before = earlier_results(options.commit, options.studies, options.keep)
    changed = {}
    print_header("study", "utility then", "now", "seconds then", "now", "differs in")
    for name, now in results_of(ROOT, options.studies).items():
        then = before[name]
        changed[name] = ", ".join(key for key in COMPARED if then[key] != now[key])
        print_row(name, then["utility"], now["utility"], then["seconds"], now["seconds"], changed[name])
    sys.exit(any(changed.values()))
