"""Pulsars whose residuals are already formed: feathers, HDF5 files and objects."""
