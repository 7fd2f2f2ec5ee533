"""Files and foreign objects -> one immutable Dataset; noise files; release layouts."""

from enterprise_franken.readers._dataset import Dataset, DatasetInfo, Provenance
from enterprise_franken.readers._read import DATA_SUFFIXES, PICKLE_SUFFIXES, read_data, read_source
from enterprise_franken.readers._source import Source
from enterprise_franken.readers.formats._objects import dataset_from_pulsar
from enterprise_franken.readers.noise._attach import attach_noise
from enterprise_franken.readers.noise._files import NoiseTable, is_noise_file, read_noise
from enterprise_franken.readers.noise._model import Dip, Process, ReleaseNoise
from enterprise_franken.readers.partim import offline_within, work_offline
from enterprise_franken.readers.release._failure import Failure
from enterprise_franken.readers.release._read import read_releases

__all__ = [
    "DATA_SUFFIXES",
    "PICKLE_SUFFIXES",
    "Dataset",
    "DatasetInfo",
    "Dip",
    "Failure",
    "NoiseTable",
    "Process",
    "Provenance",
    "ReleaseNoise",
    "Source",
    "attach_noise",
    "dataset_from_pulsar",
    "is_noise_file",
    "offline_within",
    "read_data",
    "read_noise",
    "read_releases",
    "read_source",
    "work_offline",
]
