"""Files and foreign objects -> one immutable Dataset; noise files; release layouts."""

from enterprise_franken.readers._compression import plain_name
from enterprise_franken.readers._dataset import (
    EDITS_LABEL,
    ROW_SHAPES,
    Dataset,
    DatasetInfo,
    Provenance,
    Sharing,
    check_size,
    checksum,
    combined_distance,
)
from enterprise_franken.readers._json_format import JsonFormat, check_types, too_new
from enterprise_franken.readers._packed import CodedText, Flag, Matrix, TrimmedColumns, nonzero_counts
from enterprise_franken.readers._read import DATA_SUFFIXES, PICKLE_SUFFIXES, pair_up, read_data, read_source
from enterprise_franken.readers._sky import (
    ARCSEC,
    angles,
    cluster_letter,
    is_other_name,
    separation,
    true_position,
)
from enterprise_franken.readers._source import Source
from enterprise_franken.readers._telescopes import site, site_of_backend
from enterprise_franken.readers._text import read_text
from enterprise_franken.readers._warnings import held_warnings, show_warnings
from enterprise_franken.readers.formats._combined import column_name, take_apart
from enterprise_franken.readers.formats._objects import (
    as_text,
    backends_from_flags,
    dataset_from_pulsar,
    dataset_from_values,
)
from enterprise_franken.readers.formats._version import RECORD_KEY, check_version, version_for
from enterprise_franken.readers.noise._attach import attach_noise, fitted_backends
from enterprise_franken.readers.noise._files import (
    FITTED_FILE,
    FITTED_KEY,
    NoiseTable,
    is_noise_file,
    read_noise,
    read_noise_text,
    similar_names,
    with_plain_dashes,
)
from enterprise_franken.readers.noise._given import Values, given_values
from enterprise_franken.readers.noise._keys import band_mask
from enterprise_franken.readers.noise._model import Dip, Process, ReleaseNoise
from enterprise_franken.readers.noise._white import (
    BARE,
    T2,
    TN,
    White,
    ambiguous_equad,
    backend_of,
    checked_white,
    misspelt_white,
    take_white,
    to_t2,
    white_key,
)
from enterprise_franken.readers.partim import offline_within, work_offline
from enterprise_franken.readers.partim._offline import clock_folder
from enterprise_franken.readers.partim._quiet import quiet_pint
from enterprise_franken.readers.release._archive import Archives, is_archive, unpacking
from enterprise_franken.readers.release._failure import Failure
from enterprise_franken.readers.release._layout import PROVENANCE, SKIPPED, UNFINISHED, kind_of
from enterprise_franken.readers.release._pairing import files_in
from enterprise_franken.readers.release._read import read_releases

__all__ = [
    "ARCSEC",
    "BARE",
    "DATA_SUFFIXES",
    "EDITS_LABEL",
    "FITTED_FILE",
    "FITTED_KEY",
    "PICKLE_SUFFIXES",
    "PROVENANCE",
    "RECORD_KEY",
    "ROW_SHAPES",
    "SKIPPED",
    "T2",
    "TN",
    "UNFINISHED",
    "Archives",
    "CodedText",
    "Dataset",
    "DatasetInfo",
    "Dip",
    "Failure",
    "Flag",
    "JsonFormat",
    "Matrix",
    "NoiseTable",
    "Process",
    "Provenance",
    "ReleaseNoise",
    "Sharing",
    "Source",
    "TrimmedColumns",
    "Values",
    "White",
    "ambiguous_equad",
    "angles",
    "as_text",
    "attach_noise",
    "backend_of",
    "backends_from_flags",
    "band_mask",
    "check_size",
    "check_types",
    "check_version",
    "checked_white",
    "checksum",
    "clock_folder",
    "cluster_letter",
    "column_name",
    "combined_distance",
    "dataset_from_pulsar",
    "dataset_from_values",
    "files_in",
    "fitted_backends",
    "given_values",
    "held_warnings",
    "is_archive",
    "is_noise_file",
    "is_other_name",
    "kind_of",
    "misspelt_white",
    "nonzero_counts",
    "offline_within",
    "pair_up",
    "plain_name",
    "quiet_pint",
    "read_data",
    "read_noise",
    "read_noise_text",
    "read_releases",
    "read_source",
    "read_text",
    "separation",
    "show_warnings",
    "similar_names",
    "site",
    "site_of_backend",
    "take_apart",
    "take_white",
    "to_t2",
    "too_new",
    "true_position",
    "unpacking",
    "version_for",
    "white_key",
    "with_plain_dashes",
    "work_offline",
]
