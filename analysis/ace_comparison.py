"""Compare a run with ACE or any other run or design CSV, on the same fresh draws."""

from arguments import parser, write

import insh_mpi
from insh_mpi.report import compare, comparison_figures, equal_time_settings

arguments = parser(__doc__)
arguments.add_argument("others", nargs="*", help="histories or design CSVs")
arguments.add_argument("--equal-time", action="store_true", help="also run ACE twice, cut down to the run's cost")
options = arguments.parse_args()


def equal_time_runs() -> list:
    options.out.mkdir(parents=True, exist_ok=True)
    paths = []
    for name, settings in equal_time_settings(options.run).items():
        paths.append(options.out / f"ace-{name}.nc")
        # The settings come from timings and so vary, which is why an earlier file is repeated as it stands.
        study, changes = (paths[-1], {}) if paths[-1].exists() else (options.run, settings)
        insh_mpi.find_design(study, method="ace", settings=changes, out=paths[-1])
    return paths


def figures() -> dict:
    others = [*options.others, *(equal_time_runs() if options.equal_time else ())]
    print(compare(options.run, *others))
    return comparison_figures(options.run, *others)


write(figures, options, "schedules", "cost", "finalists")
