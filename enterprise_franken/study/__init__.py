"""The paper's simulation study, and its simulator."""

from enterprise_franken.study._folder import FIGURES
from enterprise_franken.study._run import run_study
from enterprise_franken.study._settings import StudySettings
from enterprise_franken.study._simulate import Simulation, simulate

__all__ = ["FIGURES", "Simulation", "StudySettings", "run_study", "simulate"]
