"""What a search is asked to do."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from enterprise_franken.detection import ChainSamples
from enterprise_franken.search._runs import Sampling


@dataclass(frozen=True)
class SearchSettings:
    """The settings of `search`.

    Attributes:
        model: Keywords for `hd`. The other models get those that they have.
        red_noise_penalty: For `fit_map`.
        sampling: How to sample the posteriors. Without it, only the best fits are analysed.
        methods: Other ways of combining to compare with, at their best fits: "lite", "covariance".
        chain: Samples of the same model. A `Posterior` of `curn` or `hd` is not sampled again.
        draws: How many samples the S/N is marginalised over.
        shifts: The number of phase shifts.
        bins: The number of bins of separation.
        seed: For every random choice.
        left_out: Pulsars that are not analysed, but still count in the combination's span.
        span: That of the combination's stored noise, if it is not the pulsars'.
        announce: Called with the name of each piece of work as it starts.
    """

    model: Mapping[str, Any]
    red_noise_penalty: float
    sampling: Sampling | None = None
    methods: Sequence[str] = ()
    chain: ChainSamples | None = None
    draws: int = 1000
    shifts: int = 10_000
    bins: int = 15
    seed: int = 0
    left_out: Sequence[Any] = ()
    span: float | None = None
    announce: Callable[[str], None] = lambda step: None
