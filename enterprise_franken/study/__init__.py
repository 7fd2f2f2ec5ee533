"""The paper's simulation study, and its simulator."""

from enterprise_franken.study._demo import LOG10_A, OPTIONS, demo_pulsars
from enterprise_franken.study._folder import FIGURES
from enterprise_franken.study._run import run_study
from enterprise_franken.study._settings import StudySettings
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
