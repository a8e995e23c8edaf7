"""Windows, comparisons and figures from history files. None of this needs MPI.

The names in `__all__` are public. `convergence_figures` reads the file alone. The others rebuild the study, and so
run the Python that the history holds, unless they are given a `study`. `windows`, `compare` and `write_report`
share their work among the ranks of a `comm`, if all of those call them with it.
"""

from .comparison import Comparison, compare
from .comparison_figures import comparison_figures
from .convergence import convergence_figures
from .equal_time import equal_time_settings
from .inference import inference_figures
from .page import write_report
from .style import save_figures
from .surface import surface_figures
from .window_figures import window_figures
from .window_search import windows
from .window_table import Windows

__all__ = [
    "Comparison",
    "Windows",
    "compare",
    "comparison_figures",
    "convergence_figures",
    "equal_time_settings",
    "inference_figures",
    "save_figures",
    "surface_figures",
    "window_figures",
    "windows",
    "write_report",
]
