"""The paper's simulation study, and its simulator.

Only the settings load at once, because `franken study --help` needs them and should not wait for PINT.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from enterprise_franken.study._settings import StudySettings

if TYPE_CHECKING:
    from enterprise_franken.study._demo import LOG10_A, OPTIONS, demo_pulsars
    from enterprise_franken.study._folder import FIGURES
    from enterprise_franken.study._run import run_study
    from enterprise_franken.study._simulate import Simulation, simulate

__all__ = [
    "FIGURES",
    "LOG10_A",
    "OPTIONS",
    "Simulation",
    "StudySettings",
    "demo_pulsars",
    "run_study",
    "simulate",
]

_HOMES = {
    **dict.fromkeys(("LOG10_A", "OPTIONS", "demo_pulsars"), "_demo"),
    **dict.fromkeys(("Simulation", "simulate"), "_simulate"),
    "FIGURES": "_folder",
    "run_study": "_run",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
