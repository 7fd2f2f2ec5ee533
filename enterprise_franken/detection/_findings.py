"""What a search finds. A part that is None has not been computed, or not yet."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from enterprise_franken.detection._agreement import PulsarAgreement
from enterprise_franken.detection._chain import Chain
from enterprise_franken.detection._components import Components
from enterprise_franken.detection._dropout import Dropout
from enterprise_franken.detection._null import Array
from enterprise_franken.detection._pair_covariance import Curve
from enterprise_franken.detection._results import OptimalStatistic
from enterprise_franken.detection._runs import Odds
from enterprise_franken.detection._shuffles import Shuffled
from enterprise_franken.detection._significance import Significance
from enterprise_franken.detection._tension import Tension
from enterprise_franken.inference import Posterior


@dataclass(frozen=True, eq=False)
class Evidence:
    """One set of pulsars, marginalised over its noise.

    Attributes:
        curn: The posterior with an uncorrelated common process.
        hd: The posterior with Hellings-Downs correlations.
        odds: The Bayes factor between the two.
        snr: The Hellings-Downs S/N at draws from `curn`.
        significance: Their mean p-value.
        amplitude2: The correlated A² at the search's one spectral index, and its error.
        shares: Hellings-Downs fitted alone.
        joint: Fitted with a monopole and a dipole, if there are enough pairs.
    """

    curn: Posterior
    hd: Posterior
    odds: Odds
    snr: Array
    significance: Significance
    amplitude2: tuple[float, float]
    shares: Components
    joint: Components | None


@dataclass(frozen=True, eq=False)
class Analysis:
    """One set of pulsars: its size (`span` in seconds), its best fit and the statistic there."""

    toas: int
    span: float
    fit: Any
    statistic: OptimalStatistic
    evidence: Evidence | None = None


@dataclass(frozen=True, eq=False)
class Nulls:
    """The marginalised null distribution: the analytic `tail` on the grid `snr`, and two from the data."""

    snr: Array
    tail: Array
    shifts: Shuffled
    scrambles: Shuffled


@dataclass(frozen=True, eq=False)
class Search:
    """All that `search` found.

    Attributes:
        model: The keywords that `curn` was given.
        red_noise_penalty: What `fit_map` was given.
        combined: The FrankenStat combination.
        gamma: The one spectral index at which amplitudes are compared: the combination's.
        agreement: One entry for each pulsar with several datasets.
        unused_noise_keys: The stored noise keys that the combined model leaves out, by pulsar.
        releases: Each release that could be analysed alone, if there are several.
        methods: "lite" and "covariance", where asked for.
        chain: The chain, if one was given.
        chain_snr: The Hellings-Downs S/N at draws from it.
        chain_health: Its `converged`, `min_ess` and `max_rhat`.
        curve: The combination's binned correlations, with the covariance between pairs.
        nulls: Its null distributions.
        dropout: Its pulsars' dropout factors.
        spectrum: Its free spectrum.
        tensions: Between each two releases.
        pending: The steps that are still to come.
    """

    model: Mapping[str, Any]
    red_noise_penalty: float
    combined: Analysis
    gamma: float
    agreement: Sequence[PulsarAgreement]
    unused_noise_keys: Mapping[str, Sequence[str]]
    releases: Mapping[str, Analysis] = field(default_factory=dict)
    methods: Mapping[str, Analysis] = field(default_factory=dict)
    chain: Chain | None = None
    chain_snr: Array | None = None
    chain_health: Mapping[str, Any] = field(default_factory=dict)
    curve: Curve | None = None
    nulls: Nulls | None = None
    dropout: Dropout | None = None
    spectrum: Posterior | None = None
    tensions: Mapping[tuple[str, str], Tension] = field(default_factory=dict)
    pending: Sequence[str] = ()
