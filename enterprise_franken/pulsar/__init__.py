"""Datasets -> MetaFrankenPulsar: matching, position, overlap, stitching, storage."""

from enterprise_franken.pulsar._consistency import check_wideband
from enterprise_franken.pulsar._factory import FrankenPulsar, dataset_info, load_pulsar, split_datasets
from enterprise_franken.pulsar._meta import MetaFrankenPulsar
from enterprise_franken.pulsar._noisedict import (
    band_ecorr_masks,
    merged_noisedict,
    missing_noise,
    white_noise,
)
from enterprise_franken.pulsar._storage import file_stem

__all__ = [
    "FrankenPulsar",
    "MetaFrankenPulsar",
    "band_ecorr_masks",
    "check_wideband",
    "dataset_info",
    "file_stem",
    "load_pulsar",
    "merged_noisedict",
    "missing_noise",
    "split_datasets",
    "white_noise",
]
