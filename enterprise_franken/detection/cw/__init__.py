"""The numbers of a search for one circular binary. `search.binaries` puts them in order.

`PulsarsOnBasis` reduces the data once. For each draw of the noise and the background, `f_statistics` gives
Fe and Fp, and `scan_band` the likelihood ratio of the binaries that `Focus` chose. `ScanAverages` makes Bayes
factors and limits of those. `Candidate` samples the best binary's posterior, and `savage_dickey` or `ln_b_of`
its Bayes factor.
"""

from enterprise_franken.detection.cw._candidate import Candidate
from enterprise_franken.detection.cw._evidence import is_precise, ln_b_of, savage_dickey
from enterprise_franken.detection.cw._focus import CELLS, DIRECTIONS, KERNELS, Focus, heaviest_rows
from enterprise_franken.detection.cw._limits import GROUPS, LEVEL, ScanAverages
from enterprise_franken.detection.cw._products import Background, NoiseDraw, PulsarsOnBasis
from enterprise_franken.detection.cw._scan import BandScan, ln_ratios, scan_band, strains_of
from enterprise_franken.detection.cw._source import STRAIN
from enterprise_franken.detection.cw._space import LIMIT_CELLS, STATISTIC_CELLS, SearchSpace, cell_of
from enterprise_franken.detection.cw._statistics import f_statistics, global_p_value
from enterprise_franken.detection.cw._waveform import LOG10_H, log10_mc_of, strain_times_distance

__all__ = [
    "CELLS",
    "DIRECTIONS",
    "GROUPS",
    "KERNELS",
    "LEVEL",
    "LIMIT_CELLS",
    "LOG10_H",
    "STATISTIC_CELLS",
    "STRAIN",
    "Background",
    "BandScan",
    "Candidate",
    "Focus",
    "NoiseDraw",
    "PulsarsOnBasis",
    "ScanAverages",
    "SearchSpace",
    "cell_of",
    "f_statistics",
    "global_p_value",
    "heaviest_rows",
    "is_precise",
    "ln_b_of",
    "ln_ratios",
    "log10_mc_of",
    "savage_dickey",
    "scan_band",
    "strain_times_distance",
    "strains_of",
]
