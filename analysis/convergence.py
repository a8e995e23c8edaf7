"""Convergence plots of a run, finished or not: utility and coordinates by generation, and the populations."""

from arguments import parser, write

from insh_mpi.report import convergence_figures

options = parser(__doc__).parse_args()
write(lambda: convergence_figures(options.run), options, "utility", "populations", "coordinates", "coordinates-[1-9]")
