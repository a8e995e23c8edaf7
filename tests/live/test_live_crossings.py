"""Every pair of features that a live experiment takes gives allowed points, finite figures and a log that resumes."""

import random

import numpy as np
import pytest
from crossings import draft_of, id_of, mean_through
from test_crossings import INCOMPATIBLE, NOMINAL, all_but, all_pairs, covering

from insh_mpi import Experiment

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "ignore::UserWarning")

NOT_LIVE = [
    {"form": all_but("form", "mean", "float32", "likelihood")},
    {"random": all_but("random", "alike")},
    {"recorded": all_but("recorded", "complete")},
    {"command": all_but("command", "run")},
    {"prior": NOMINAL},
    {"family": {"event_time"}},
    {"design": {"by_response", "held"}},
    {"censoring": {"ar_noise"}},
    {"earlier": {"matrix"}},
    {"family": {"events"}, "form": {"likelihood"}},
    {"family": {"events"}, "design": {"arms", "total", "budget"}},
    {"prior": {"indicator"}, "goal": {"d_no_prior", "power"}},
]
ROWS = covering(set(all_pairs()), [*INCOMPATIBLE.values(), *NOT_LIVE], random.Random(1))


@pytest.mark.costly(usually=4)
@pytest.mark.parametrize("row", ROWS, ids=id_of)
def test_a_live_crossing(row):
    draft = draft_of(row)
    study = draft.study()
    with Experiment(study, log="log.csv") as live:
        points = live.ask(1 if row["family"] == "events" else 2)
        factors = {name: np.array([point[name] for point in points]) for name in points[0]}
        mean = mean_through(draft.link)(**factors, start=10.0, rate=0.4)
        live.tell(points, np.transpose(draft.draw(np.random.default_rng(3), mean, 0.15)))
    assert np.isfinite([live.gain, *live.mean.values(), *live.sd.values()]).all()
    assert abs(live.mean["rate"] - 0.4) < 4 * live.sd["rate"] + 1e-3
    assert all(0.5 <= point["time"] <= 8 for point in points)
    assert not [note for note in live.notes if "left out" not in note and "prior.draws" not in note]
    assert Experiment(study, log="log.csv").mean == live.mean
