"""enterprise's own likelihood, for a model that the backend does not cover."""

import math

import jax
import numpy as np
from enterprise.signals import signal_base

from enterprise_franken.backend.describe import (
    Params,
    Rewrite,
    UnsupportedModel,
    forget_likelihood,
    forget_spectra,
    likelihood_of,
)
from enterprise_franken.backend.evaluate._evaluator import Evaluator
from enterprise_franken.backend.kernels import Array
from enterprise_franken.backend.plan import Context, Formula
from enterprise_franken.backend.runtime import Lock


class EnterpriseEvaluator(Evaluator):
    """Calls enterprise. `pta` must be a private copy, since enterprise keeps state in its signals."""

    def __init__(self, pta: signal_base.PTA, reason: UnsupportedModel, context: Context) -> None:
        self._pta, self._layout, self._lock = pta, context.layout, Lock()
        names = list(context.layout.params(context.probes[0]))
        self._formula = Formula(
            f"a model that fell back to enterprise ({reason})", names, self._recipe, context
        )

    def __call__(self, x: np.ndarray, **options: object) -> float:
        """`options` are those of enterprise's `get_lnlikelihood`."""
        value = np.nan
        with self._lock:
            forget_spectra(self._pta)
            try:
                value = float(likelihood_of(self._pta)(self._layout.params(x.copy()), **options))
            finally:
                if not math.isfinite(value):
                    forget_likelihood(self._pta)
        return value if math.isfinite(value) else -math.inf

    def where(self) -> str:
        return "enterprise, on the host"

    def in_jax(self, x: Array) -> jax.Array:
        """The value inside a JAX function, by a host callback."""
        return self._formula.in_jax(x)

    def _recipe(self, params: Params, rewrite: Rewrite | None) -> np.ndarray:
        if rewrite is not None:
            raise UnsupportedModel("enterprise's likelihood cannot be traced")
        return np.asarray(self(self._layout.vector(params)))
