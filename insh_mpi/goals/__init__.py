"""What a design is for. Each goal has a file, and a row here."""

from .a_optimal import AOptimal
from .d_optimal import DOptimal
from .e_optimal import EOptimal
from .goal import Goal
from .information import InformationGain
from .power import Power
from .squared_error import SquaredError

_GOALS = (
    InformationGain(),
    SquaredError(),
    DOptimal(),
    AOptimal(),
    EOptimal(),
    Power(),
    Goal(),
)
GOALS = {goal.name: goal for goal in _GOALS}
