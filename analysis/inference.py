"""Posterior sd and MAP bias in simulated experiments, by Metropolis–Hastings (the paper's Appendix C)."""

from arguments import parser, write

from insh_mpi.report import inference_figures

arguments = parser(__doc__)
arguments.add_argument("others", nargs="*", help="histories or design CSVs to set beside it")
arguments.add_argument("--experiments", type=int, default=100)
arguments.add_argument("--samples", type=int, default=100_000, help="from each posterior")
options = arguments.parse_args()
sizes = {"experiments": options.experiments, "samples": options.samples}
write(lambda: inference_figures(options.run, *options.others, **sizes), options, "inference")
