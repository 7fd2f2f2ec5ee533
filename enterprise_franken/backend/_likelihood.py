"""The backend behind enterprise's `lnlikelihood` hook."""

import operator
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from enterprise.signals import signal_base

from enterprise_franken.backend._model import CompiledModel
from enterprise_franken.backend.describe import constants_of
from enterprise_franken.backend.plan import Prior

_value = operator.attrgetter("value")


class JaxLikelihood:
    """The JAX backend as an enterprise likelihood: `PTA(models, lnlikelihood=JaxLikelihood)`.

    `accelerate` gives the same values, and a fast prior and `lnlikelihood_jax` with them.
    """

    def __init__(self, pta: Any) -> None:
        self._pta = pta
        self._constants = constants_of(pta)
        self._names = frozenset(constant.name for constant in self._constants)
        self._revision: Any = None
        self._models: dict[bytes, CompiledModel] = {}

    def __call__(self, xs: Any, **options: Any) -> float:
        """The log-likelihood at a parameter vector or dictionary; `-inf` where it is undefined."""
        model = self._model(xs if isinstance(xs, Mapping) else None)
        x = model.layout.vector(xs)
        # The options choose how enterprise inverts φ, which the backend never does.
        if options and model.pure is None:
            return model.lnlikelihood(x, **options)
        return model.lnlikelihood(x)

    @cached_property
    def _prior(self) -> Prior:
        return Prior(self._pta.params)

    def _is_current(self) -> bool:
        return self._revision is not None and all(
            map(operator.is_, map(_value, self._constants), self._revision)
        )

    def _snapshot(self) -> Any:
        return list(map(_value, self._constants))

    def _setup(self) -> tuple[Any, Any]:
        """The likelihood class to fall back to, and the device."""
        return signal_base.LogLikelihood, None

    def _model(self, params: Mapping[str, Any] | None = None) -> CompiledModel:
        """The model for the PTA's constants as they are now, and for any that `params` overrides."""
        if not self._is_current():
            self._models, self._revision = {}, self._snapshot()
        key, overrides = b"", {}
        if params is not None and not self._names.isdisjoint(params):
            given = [constant for constant in self._constants if constant.name in params]
            overrides = {c.name: params[c.name] for c in given if _differs(c.value, params[c.name])}
            key = b"".join(
                name.encode() + np.asarray(v, dtype=float).tobytes() for name, v in overrides.items()
            )
        if key not in self._models:
            self._models = {k: model for k, model in self._models.items() if not k}
            self._models[key] = CompiledModel(self._pta, self._prior, overrides, *self._setup())
        return self._models[key]


def _differs(one: Any, other: Any) -> bool:
    return one != other if type(one) is float and type(other) is float else not np.array_equal(one, other)
