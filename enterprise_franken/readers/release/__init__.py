"""Whole releases: finding their files, and reading them in parallel."""
