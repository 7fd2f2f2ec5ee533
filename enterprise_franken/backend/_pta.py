"""`accelerate`, and the PTA that it returns."""

import warnings
from typing import Any

import jax
import jax.numpy as jnp
from enterprise.signals import parameter, signal_base
from numpy.typing import ArrayLike

from enterprise_franken._errors import FrankenError, FrankenWarning
from enterprise_franken.backend._likelihood import JaxLikelihood
from enterprise_franken.backend._model import CompiledModel, unset_constants
from enterprise_franken.backend._summary import summary
from enterprise_franken.backend.describe import Params, copy_models, forget
from enterprise_franken.backend.runtime import Device, device_name, find_device, once, require_jax


class Constant(parameter.ConstantParameter):
    """A constant that counts its changes, so that a sampler's calls need not look at each one."""

    def __init__(self, original: parameter.ConstantParameter, changes: list[int]) -> None:
        self.__dict__.update(name=original.name, value=original.value, _changes=changes)

    @property
    def value(self) -> Any:
        return self.__dict__["value"]

    @value.setter
    def value(self, value: Any) -> None:
        self.__dict__["value"] = value
        self._changes[0] += 1


class _Likelihood(JaxLikelihood):
    def _is_current(self) -> bool:
        return bool(self._revision == self._pta._changes[0])

    def _snapshot(self) -> int:
        return int(self._pta._changes[0])

    def _setup(self) -> tuple[type, Device]:
        return self._pta._fallback, find_device(self._pta._device)


class AcceleratedPTA(signal_base.PTA):
    """An enterprise `PTA` whose likelihood and prior run on the JAX backend. Made by `accelerate`."""

    _changes: list[int]
    _fallback: type
    _device: str | None

    @once
    def _backend(self) -> _Likelihood:
        return _Likelihood(self)

    @once
    def _params(self) -> list[parameter.Parameter]:
        return super().params

    @property
    def params(self) -> list[parameter.Parameter]:
        return list(self._params)

    @property
    def param_names(self) -> list[str]:
        return list(self._backend._prior.layout.names)

    def get_lnlikelihood(self, params: ArrayLike | Params, **kwargs: object) -> float:
        """The log-likelihood at a vector or dictionary: `-inf` where a matrix is not positive definite."""
        return self._backend(params, **kwargs)

    def get_lnprior(self, params: ArrayLike | Params) -> float:
        """The log-prior at a vector or dictionary."""
        prior = self._backend._prior
        return prior(prior.layout.vector(params))

    def set_default_params(self, params: Params) -> None:
        """Set constants, at any time. The PTA that was accelerated keeps its own."""
        super().set_default_params(params)
        forget(self)

    def lnlikelihood_jax(self, x: ArrayLike) -> jax.Array:
        """The log-likelihood as a pure function of the parameter vector, for `jit`, `grad` and `vmap`.

        A function that JAX has already compiled keeps the constants that it was compiled with.
        """
        return compiled(self).lnlikelihood_jax(x)

    def lnprior_jax(self, x: ArrayLike) -> jax.Array:
        """The log-prior as a pure function of the parameter vector."""
        require_jax("lnprior_jax")
        vector, prior = jnp.asarray(x, dtype=float), self._backend._prior
        prior.layout.check(vector)
        return jnp.asarray(prior.in_jax(vector))

    def backend_summary(self) -> str:
        """Say where each part of the model runs, or why it fell back to enterprise."""
        return summary(compiled(self))

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_backend"}


def accelerate(pta: signal_base.PTA, *, device: str | Device = None) -> AcceleratedPTA:
    """Return a new PTA with the same parameters and values, on the JAX backend.

    The original is left as it was. The model is compiled when it is first evaluated; one that
    the backend does not cover is evaluated by enterprise, with a `FrankenWarning`.
    Using the backend turns on JAX's float64 mode.

    Args:
        pta: any enterprise `PTA`.
        device: a JAX device, or a name such as "cpu", "cuda" or "cuda:1". The default is JAX's.
    """
    if not isinstance(pta, signal_base.PTA):
        raise FrankenError(f"accelerate needs an enterprise PTA, not a {type(pta).__name__}.")
    cls: type = type(pta)
    if not isinstance(pta, AcceleratedPTA):
        cls = AcceleratedPTA if cls is signal_base.PTA else type(cls.__name__, (cls, AcceleratedPTA), {})
    changes = [0]
    clone = copy_models(pta, lambda constant: Constant(constant, changes), cls)
    clone._changes, clone._device = changes, getattr(pta, "_device", None)
    if device is not None:  # by name, because a device does not pickle
        clone._device = device_name(find_device(device))
    if pta.lnlikelihood is JaxLikelihood:
        clone._fallback = getattr(pta, "_fallback", signal_base.LogLikelihood)
    else:
        clone._fallback, clone.lnlikelihood = pta.lnlikelihood, JaxLikelihood
    if message := unset_constants(clone):
        warnings.warn(message, FrankenWarning, stacklevel=2)
    return clone


def compiled(pta: signal_base.PTA, params: Params | None = None) -> CompiledModel:
    """The compiled model of any PTA. An accelerated one keeps it; another is compiled anew."""
    return (pta if isinstance(pta, AcceleratedPTA) else accelerate(pta))._backend._model(params)
