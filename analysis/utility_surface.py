"""The utility over a design's first two coordinates, beside every design that the search scored."""

from arguments import parser, write

from insh_mpi.report import surface_figures

arguments = parser(__doc__)
arguments.add_argument("--levels", type=int, default=40, help="values of each coordinate (default 40)")
options = arguments.parse_args()
write(lambda: surface_figures(options.run, levels=options.levels), options, "surface")
