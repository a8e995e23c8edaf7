"""A problem: a design space, a model, a prior and a goal, as one value."""
