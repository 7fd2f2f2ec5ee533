"""Pickles that version 0.1 wrote look for these classes here."""

from enterprise_franken.readers.noise._model import Dip, Process, ReleaseNoise

__all__ = ["Dip", "Process", "ReleaseNoise"]
