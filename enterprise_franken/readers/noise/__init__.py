"""Noise values: from files, dictionaries and par files to a dataset's noise model."""
