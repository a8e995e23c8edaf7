"""Needs libroadrunner: pip install ".[sbml]" in the checkout."""

from pathlib import Path

import numpy as np
import roadrunner

SOLVER = roadrunner.RoadRunner(str(Path(__file__).with_name("expression.xml")))
SOLVER.timeCourseSelections = ["[mrna]", "[protein]"]


def expression(time, transcription, mrna_decay, translation, protein_decay, threshold):
    SOLVER.resetAll()  # each solve must start afresh
    SOLVER["transcription"], SOLVER["mrna_decay"], SOLVER["threshold"] = transcription, mrna_decay, threshold
    SOLVER["translation"], SOLVER["protein_decay"] = translation, protein_decay
    # The solver starts at the first time that it is given, and needs at least two.
    grid, places = np.unique(np.r_[0, time, time.max() + 1], return_inverse=True)
    mrna, protein = np.array(SOLVER.simulate(times=grid))[places[1:-1]].T
    return mrna, protein
