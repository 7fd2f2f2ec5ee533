"""Datasets -> MetaFrankenPulsar: matching, position, overlap, stitching, storage."""

from enterprise_franken.pulsar._combine import combine, combine_releases, load_pulsars
from enterprise_franken.pulsar._consistency import check_wideband
from enterprise_franken.pulsar._factory import (
    FrankenPulsar,
    dataset_info,
    empty_columns,
    load_pulsar,
    split_datasets,
    with_shared_timing,
)
from enterprise_franken.pulsar._folder import check_folder, save_pulsars
from enterprise_franken.pulsar._meta import MetaFrankenPulsar
from enterprise_franken.pulsar._noisedict import (
    NEGLIGIBLE,
    band_ecorr_masks,
    dm_jumps,
    flag_of,
    given_noise,
    is_wideband,
    merged_noisedict,
    missing_noise,
    white_noise,
)
from enterprise_franken.pulsar._skipped import read_skipped
from enterprise_franken.pulsar._storage import file_stem

__all__ = [
    "NEGLIGIBLE",
    "FrankenPulsar",
    "MetaFrankenPulsar",
    "band_ecorr_masks",
    "check_folder",
    "check_wideband",
    "combine",
    "combine_releases",
    "dataset_info",
    "dm_jumps",
    "empty_columns",
    "file_stem",
    "flag_of",
    "given_noise",
    "is_wideband",
    "load_pulsar",
    "load_pulsars",
    "merged_noisedict",
    "missing_noise",
    "read_skipped",
    "save_pulsars",
    "split_datasets",
    "white_noise",
    "with_shared_timing",
]
