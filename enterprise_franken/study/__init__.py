"""The paper's simulation study, and its simulator."""

from enterprise_franken.study._settings import StudySettings
from enterprise_franken.study._simulate import Simulation, simulate

__all__ = ["Simulation", "StudySettings", "simulate"]
