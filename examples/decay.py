import numpy as np
from scipy import stats

import insh_mpi


def signal(time, start, rate):
    return start * np.exp(-rate * time)


study = insh_mpi.Study(
    model={"mean": signal, "family": "normal", "additive_sd": 0.5},
    prior={"start": stats.norm(10, 2), "rate": stats.lognorm(0.5, scale=0.3)},
    design={"points": 6, "factors": {"time": {"lower": 0, "upper": 12, "min_gap": 0.5}}},
)
result = insh_mpi.find_design(study)
if insh_mpi.is_root():
    print(result)
