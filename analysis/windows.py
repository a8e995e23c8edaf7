"""Sampling windows: their table, and figures of them over the prior's response curves."""

from arguments import parser, write

from insh_mpi.report import window_figures, windows

arguments = parser(__doc__)
arguments.add_argument("--efficiency", type=float, help="the widest windows that keep this share (default 0.99)")
arguments.add_argument("--top", type=int, help="the paper's windows: the ranges of this many best designs")
options = arguments.parse_args()


def figures() -> dict:
    found = windows(options.run, efficiency=options.efficiency, top=options.top)
    print(found)
    return window_figures(options.run, found)


write(figures, options, "windows", "window-densities", "arms")
