"""Files and foreign objects -> one immutable Dataset; noise files; release layouts."""

from enterprise_franken.readers._compression import plain_name
from enterprise_franken.readers._dataset import (
    ROW_SHAPES,
    Dataset,
    DatasetInfo,
    Provenance,
    Sharing,
    check_size,
    combined_distance,
)
from enterprise_franken.readers._packed import CodedText, Flag, Matrix, TrimmedColumns, nonzero_counts
from enterprise_franken.readers._read import DATA_SUFFIXES, PICKLE_SUFFIXES, pair_up, read_data, read_source
from enterprise_franken.readers._sky import ARCSEC, angles, cluster_letter, is_other_name, separation
from enterprise_franken.readers._source import Source
from enterprise_franken.readers._text import read_text
from enterprise_franken.readers._warnings import held_warnings, show_warnings
from enterprise_franken.readers.formats._objects import as_text, dataset_from_pulsar
from enterprise_franken.readers.noise._attach import attach_noise
from enterprise_franken.readers.noise._files import NoiseTable, is_noise_file, read_noise
from enterprise_franken.readers.noise._model import Dip, Process, ReleaseNoise
from enterprise_franken.readers.partim import offline_within, work_offline
from enterprise_franken.readers.release._archive import Archives, is_archive, unpacking
from enterprise_franken.readers.release._failure import Failure
from enterprise_franken.readers.release._read import read_releases

__all__ = [
    "ARCSEC",
    "DATA_SUFFIXES",
    "PICKLE_SUFFIXES",
    "ROW_SHAPES",
    "Archives",
    "CodedText",
    "Dataset",
    "DatasetInfo",
    "Dip",
    "Failure",
    "Flag",
    "Matrix",
    "NoiseTable",
    "Process",
    "Provenance",
    "ReleaseNoise",
    "Sharing",
    "Source",
    "TrimmedColumns",
    "angles",
    "as_text",
    "attach_noise",
    "check_size",
    "cluster_letter",
    "combined_distance",
    "dataset_from_pulsar",
    "held_warnings",
    "is_archive",
    "is_noise_file",
    "is_other_name",
    "nonzero_counts",
    "offline_within",
    "pair_up",
    "plain_name",
    "read_data",
    "read_noise",
    "read_releases",
    "read_source",
    "read_text",
    "separation",
    "show_warnings",
    "unpacking",
    "work_offline",
]
