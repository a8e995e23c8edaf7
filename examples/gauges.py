"""Where should 8 rain gauges go, of 150 possible sites, to learn a catchment's rainfall? The sites are made up."""

import numpy as np

import insh_mpi
from insh_mpi import report

KILOMETRES = np.linspace(0, 30, 16)
EAST, NORTH = (axis.ravel() for axis in np.meshgrid(KILOMETRES, KILOMETRES))  # of the field's 256 nodes
IN_CATCHMENT = np.hypot(EAST - 18, NORTH - 12) < 10


def reading(x, y, rain):
    """A gauge sees the nodes around it. `rain` comes as (node, draw, 1)."""
    weights = np.exp(-((x - EAST[:, None]) ** 2 + (y - NORTH[:, None]) ** 2) / 2)
    return rain[..., 0].T @ (weights / weights.sum(axis=0))


def catchment_mean(rain):
    return rain[IN_CATCHMENT].mean(axis=0)


x, y = np.random.default_rng(1).uniform(0, 30, (2, 150)).round(1)
distances = np.hypot(EAST[:, None] - EAST, NORTH[:, None] - NORTH)
study = insh_mpi.Study(
    name="gauges",
    model={"mean": reading, "family": "normal", "additive_sd": 2},
    prior={"rain": {"distribution": "normal", "mean": 40, "covariance": 10**2 * np.exp(-distances / 8)}},
    design={
        "candidates": {"site": [f"S{k:03}" for k in range(len(x))], "x": x, "y": y},
        "factors": {"x": {"unit": "km"}, "y": {"unit": "km"}},
        "points": 8,
        "distinct": True,
        "fixed": ["S000"],  # a gauge that is there already
    },
    utility={"goal": "squared_error", "quantity": catchment_mean},
)
result = insh_mpi.find_design(study, out="gauges.nc", overwrite=True)
if insh_mpi.is_root():
    print("Sites:", *result["site"])
    print(f"The sd of the catchment's mean falls from {result.sd_before['quantity']:.2f} mm", end=" ")
    print(f"to {result.sd_after['quantity']:.2f} mm. {result.bound_statement}")
    print(report.write_report("gauges.nc", out="gauges-report"))
