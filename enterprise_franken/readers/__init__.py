"""Files and foreign objects -> one immutable Dataset; noise files; release layouts."""

from enterprise_franken.readers._dataset import Dataset, DatasetInfo, Provenance
from enterprise_franken.readers._objects import dataset_from_pulsar
from enterprise_franken.readers._release_noise import Dip, Process, ReleaseNoise
from enterprise_franken.readers._source import Source

__all__ = [
    "Dataset",
    "DatasetInfo",
    "Dip",
    "Process",
    "Provenance",
    "ReleaseNoise",
    "Source",
    "dataset_from_pulsar",
]
