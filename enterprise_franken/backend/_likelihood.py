"""The backend behind enterprise's `lnlikelihood` hook."""

import operator
from collections.abc import Mapping
from typing import Any

import numpy as np
from enterprise.signals import signal_base
from numpy.typing import ArrayLike

from enterprise_franken.backend._model import CompiledModel
from enterprise_franken.backend.describe import Params, constants_of
from enterprise_franken.backend.evaluate import EnterpriseEvaluator
from enterprise_franken.backend.plan import Prior
from enterprise_franken.backend.runtime import Device, Lock, once

_value = operator.attrgetter("value")
_compiling = Lock()  # held only while a model copies its PTA


class JaxLikelihood:
    """The JAX backend as an enterprise likelihood: `PTA(models, lnlikelihood=JaxLikelihood)`.

    `accelerate` gives the same values, and a fast prior and `lnlikelihood_jax` with them.
    """

    def __init__(self, pta: signal_base.PTA) -> None:
        self._pta = pta
        self._constants = constants_of(pta)
        self._names = frozenset(constant.name for constant in self._constants)
        self._revision: Any = None
        self._models: dict[bytes, CompiledModel] = {}

    def __call__(self, xs: ArrayLike | Params, **options: object) -> float:
        """The log-likelihood at a parameter vector or dictionary; `-inf` where it is undefined."""
        model = self._model(None if type(xs) is np.ndarray or not isinstance(xs, Mapping) else xs)
        x, evaluator = model.layout.vector(xs), model.lnlikelihood
        # The options choose how enterprise inverts φ, which the backend never does.
        if options and isinstance(evaluator, EnterpriseEvaluator):
            return evaluator(x, **options)
        return evaluator(x)

    def __getstate__(self) -> dict[str, object]:
        """Leave the compiled models out of a pickle, since they work only in this process."""
        state = {name: value for name, value in vars(self).items() if name != "_prior"}
        return state | {"_revision": None, "_models": {}}

    @once
    def _prior(self) -> Prior:
        return Prior(self._pta.params)

    def _is_current(self) -> bool:
        return self._revision is not None and all(
            map(operator.is_, map(_value, self._constants), self._revision)
        )

    def _snapshot(self) -> Any:
        return list(map(_value, self._constants))

    def _setup(self) -> tuple[type, Device]:
        """Return the likelihood class to fall back to, and the device."""
        return signal_base.LogLikelihood, None

    def _model(self, params: Params | None = None) -> CompiledModel:
        """The model for the PTA's constants as they are now, and for any that `params` overrides."""
        if not self._is_current():
            with _compiling:
                if not self._is_current():
                    self._models, self._revision = {}, self._snapshot()
        key, overrides = b"", {}
        if params is not None and not self._names.isdisjoint(params):
            given = [constant for constant in self._constants if constant.name in params]
            overrides = {c.name: params[c.name] for c in given if _differs(c.value, params[c.name])}
            key = b"".join(
                name.encode() + np.asarray(v, dtype=float).tobytes() for name, v in overrides.items()
            )
        model = self._models.get(key)
        if model is None:
            with _compiling:
                models = self._models
                model = models.get(key) or CompiledModel(self._pta, self._prior, overrides, *self._setup())
                self._models = {k: kept for k, kept in models.items() if not k} | {key: model}
        return model


def _differs(one: ArrayLike, other: ArrayLike) -> bool:
    return one != other if type(one) is float and type(other) is float else not np.array_equal(one, other)
