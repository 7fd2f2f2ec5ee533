"""Datasets -> MetaFrankenPulsar: matching, position, overlap, stitching, edits, storage."""

from enterprise_franken.pulsar._apply_edits import apply_edits
from enterprise_franken.pulsar._combine import combine, combine_releases, load_pulsars
from enterprise_franken.pulsar._consistency import check_wideband
from enterprise_franken.pulsar._edit import Edit, nearest
from enterprise_franken.pulsar._edits_file import edits_text, read_edits
from enterprise_franken.pulsar._factory import (
    FrankenPulsar,
    as_franken,
    dataset_info,
    detached,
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
from enterprise_franken.pulsar._simulated import with_simulation
from enterprise_franken.pulsar._skipped import read_skipped
from enterprise_franken.pulsar._storage import file_stem
from enterprise_franken.pulsar._telescopes import telescopes_of

__all__ = [
    "NEGLIGIBLE",
    "Edit",
    "FrankenPulsar",
    "MetaFrankenPulsar",
    "apply_edits",
    "as_franken",
    "band_ecorr_masks",
    "check_folder",
    "check_wideband",
    "combine",
    "combine_releases",
    "dataset_info",
    "detached",
    "dm_jumps",
    "edits_text",
    "empty_columns",
    "file_stem",
    "flag_of",
    "given_noise",
    "is_wideband",
    "load_pulsar",
    "load_pulsars",
    "merged_noisedict",
    "missing_noise",
    "nearest",
    "read_edits",
    "read_skipped",
    "save_pulsars",
    "split_datasets",
    "telescopes_of",
    "white_noise",
    "with_shared_timing",
    "with_simulation",
]
