"""A PTSampler for any enterprise model.

It has the parameter groups and the files of enterprise_extensions' `setup_sampler`, but not its prior
draws, which guess from parameter names and fail on `model_cw` and on free-spectrum red noise.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

_Jump = Callable[[np.ndarray, int, float], tuple[np.ndarray, float]]


def make_sampler(pta: Any, folder: Path) -> Any:
    """A silent sampler that has described the model in `folder`."""
    from enterprise_extensions.sampler import get_parameter_groups, save_runtime_info
    from PTMCMCSampler.PTMCMCSampler import PTSampler

    # One group comes from a set, whose order differs between processes and would defeat a seed.
    groups = [sorted(group) for group in get_parameter_groups(pta)]
    size = len(pta.param_names)
    sampler = PTSampler(
        size,
        pta.get_lnlikelihood,
        pta.get_lnprior,
        0.01 * np.eye(size),
        groups,
        outDir=str(folder),
        verbose=False,
    )
    sampler._updateDEbuffer = partial(_remember_history, sampler)
    save_runtime_info(pta, str(folder))
    ends = np.cumsum([param.size or 1 for param in pta.params])
    places = [
        (param, slice(end - (param.size or 1), end)) for param, end in zip(pta.params, ends, strict=True)
    ]
    sampler.addProposalToCycle(_prior_draw("draw_from_prior", places), 25)
    owners = Counter(param.name for model in pta.pulsarmodels for param in model.params)
    if common := [(param, place) for param, place in places if owners[param.name] > 1]:
        sampler.addProposalToCycle(_prior_draw("draw_from_common_prior", common), 10)
    return sampler


def _remember_history(sampler: Any, step: int, size: int) -> None:
    """Let differential evolution draw its pairs from the later half of the chain.

    PTMCMCSampler fills a tenth of its buffer at a time, with successive steps. So most of its pairs are
    equal, or hold a row of zeros, which throws the jump out of the prior.
    """
    rows = step // sampler.thin
    later = sampler._chain[rows // 2 : rows + 1] if rows > 1 else sampler._AMbuffer
    sampler._DEbuffer = later[:: -(-len(later) // size)].copy()


def _prior_draw(name: str, places: Sequence[tuple[Any, slice]]) -> _Jump:
    """A jump that draws one number of one of these parameters afresh from its prior."""

    def jump(x: np.ndarray, step: int, beta: float) -> tuple[np.ndarray, float]:
        param, place = places[np.random.randint(len(places))]
        y, element = x.copy(), np.random.randint(param.size or 1)
        y[place.start + element] = np.ravel(param.sample())[element]
        return y, float(np.sum(param.get_logpdf(x[place]) - param.get_logpdf(y[place])))

    jump.__name__ = name
    return jump
