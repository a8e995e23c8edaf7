"""Steps for derivatives at nominal values, where no prior says what a small change is."""

from dataclasses import replace

import numpy as np

from ..arrays import Floats
from ..errors import InputError, RunError
from .distributions import Nominal
from .model import Model
from .prior import LATENT_STEP, Prior

_SHRINKING = 10.0 ** -np.arange(8)  # of the first scale, which is kept where the model is straight enough over it
_STRAIGHT = 2e-5  # relative difference between the derivatives over two steps


def with_nominal_scales(prior: Prior, model: Model, designs: Floats) -> Prior:
    """The largest at which the model is straight over one step or, for a rough model, the straightest."""
    entries = dict(prior.entries)
    for name, nominal in prior.nominal.items():
        latent = np.repeat(prior.centre.latent, 1 + len(_SHRINKING), axis=0)
        latent[1:, prior.places_of(name)[0]] = LATENT_STEP * _SHRINKING
        draws = prior.at(latent)
        try:
            outputs = np.concatenate([model.output(design, draws) for design in designs], axis=-1)
        except (InputError, RunError):  # the checks before a run report this properly
            return prior
        derivatives = np.nan_to_num(outputs[:, 1:] - outputs[:, :1]) / _SHRINKING[:, None]
        sizes = np.linalg.norm(derivatives[:, :-1], axis=-1)
        bends = (np.linalg.norm(np.diff(derivatives, axis=1), axis=-1) / (sizes + 1e-300)).max(axis=0)
        bends[1:][~sizes[:, 1:].any(axis=0)] = np.inf  # the step is lost in rounding
        entries[name] = Nominal(nominal.value, nominal.scale * _SHRINKING[np.maximum(bends, _STRAIGHT).argmin()])
    return replace(prior, entries=entries) if prior.nominal else prior
