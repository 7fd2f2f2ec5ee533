"""The model factories of the entry-point group `enterprise_franken.models`.

`single_pulsar`, `curn` and `hd` give each pulsar the noise model of its releases. Every builder of
`enterprise_extensions.models`, such as `model_2a`, is here too with its stock signature, and so is
any factory that another package registers. `available_models()` lists them all.
"""

from importlib import import_module as _import_module
from typing import Any as _Any

from enterprise_franken.models import _registry
from enterprise_franken.models._assemble import as_pulsars as as_pulsars
from enterprise_franken.models._checks import for_a_part as for_a_part
from enterprise_franken.models._factories import changed_by as changed_by
from enterprise_franken.models._factories import curn, hd, single_pulsar
from enterprise_franken.models._factories import noise_model as noise_model
from enterprise_franken.models._factories import only as only
from enterprise_franken.models._registry import available_models
from enterprise_franken.models._registry import build_model as build_model
from enterprise_franken.models._registry import load_model as load_model
from enterprise_franken.models._summary import noise_summary as noise_summary
from enterprise_franken.models._user_file import as_recorded as as_recorded
from enterprise_franken.models._white import WHITE_KINDS as WHITE_KINDS

__all__ = ["available_models", "curn", "hd", "single_pulsar"]


def __getattr__(name: str) -> _Any:
    if name in _registry.CANNOT_RUN:
        return getattr(_import_module(f"{__name__}._stock"), name)
    if not name.startswith("_") and name in available_models():
        return _registry.load_model(name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*__all__, *available_models()})
