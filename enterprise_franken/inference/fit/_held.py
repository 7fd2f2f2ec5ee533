"""Hold most of a very large pulsar's noise at its posterior medians, so that a best fit is quick."""

from typing import Any

import numpy as np
from enterprise.signals.parameter import Constant
from enterprise.signals.signal_base import PTA

from enterprise_franken.backend import accelerate, compiled, landmarks
from enterprise_franken.backend.describe import copy_models
from enterprise_franken.backend.plan import Plan
from enterprise_franken.inference._posterior import Posterior

# A gradient costs the cube of a pulsar's columns, and a fit takes thousands.
_MOST_COLUMNS = 450


def with_large_pulsars_held(pta: Any, posterior: Posterior) -> tuple[Any, dict[str, float]]:
    """Return a model with fewer free parameters, and the values of those that it holds.

    They are all but the red noise of each pulsar with over 450 columns, whose other processes can then
    be marginalised once.
    """
    model, medians, held = compiled(pta), np.median(posterior.samples, axis=(0, 1)), dict[str, float]()
    pulsars = model.pulsars() if isinstance(model.plan, Plan) else []
    if max((pulsar.fixed_columns for pulsar in pulsars), default=0) <= _MOST_COLUMNS:
        return pta, held
    for pulsar, signals, own in zip(pulsars, pta.pulsarmodels, landmarks(pta), strict=True):
        free = {*posterior._record.common, *(model.layout.names[index] for index in own.red_noise)}
        names = [p.name for p in signals.params if not (p.size or p.name in free)]
        if pulsar.fixed_columns > _MOST_COLUMNS:
            held |= {name: float(medians[posterior.param_names.index(name)]) for name in names}
    constants = {name: Constant(value)(name) for name, value in held.items()}
    return accelerate(
        PTA(copy_models(pta, lambda same: same, PTA, constants).pulsarmodels), device=model.device
    ), held
