"""One pulsar's `Summary`, computed by LAPACK without JAX.

When a sampler moves one pulsar, this takes less time than JAX needs to dispatch a call.
"""

import jax
import numpy as np

from enterprise_franken.backend.kernels import Gram, GramArrays, Summary, summarise, varying_gram
from enterprise_franken.backend.plan import PulsarPlan, VaryingGram
from enterprise_franken.backend.runtime import Device, jax_usable, once

_REMEMBERED_GRAMS = 2  # the accepted point's and the latest proposal's


class SinglePulsar:
    """Evaluates one pulsar, and caches its latest Gram matrices if they depend on parameters."""

    def __init__(self, plan: PulsarPlan, device: Device) -> None:
        self._plan, self._device = plan, device
        self._grams: dict[bytes, Gram] = {}

    def summarise(self, x: np.ndarray) -> Summary:
        """The summary, without the leading axis. Where it is undefined, `lnlike` is not finite."""
        plan = self._plan
        gram, constant = self._gram(plan.varying, x) if plan.varying else (plan.gram, plan.constant)
        return summarise(gram, constant, plan.variance(x), plan.diagonal, plan.mixing)

    @once
    def _on_device(self) -> GramArrays:
        assert self._plan.varying is not None
        with jax.core.eval_context():
            return jax.device_put(self._plan.varying.arrays, self._device)

    def _gram(self, varying: VaryingGram, x: np.ndarray) -> Gram:
        key, grams = x[varying.indices].tobytes(), self._grams
        gram = grams.get(key)
        if gram is None:
            # A free delay is too little work to repay its compilation.
            compiled = jax_usable() and varying.arrays.delays is None
            arrays = self._on_device if compiled else varying.arrays
            gram = Gram(*map(np.asarray, varying_gram(arrays, x, varying.inputs(x))))
        others = [(other, grams[other]) for other in grams if other != key]
        self._grams = dict([*others, (key, gram)][-_REMEMBERED_GRAMS:])
        return gram
