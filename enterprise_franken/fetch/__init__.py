"""Downloading the public releases, each pinned to a version and checked file by file."""

from enterprise_franken.fetch._catalogue import Release, catalogue, select
from enterprise_franken.fetch._release import fetch_release

__all__ = ["Release", "catalogue", "fetch_release", "select"]
