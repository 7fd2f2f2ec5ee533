"""The timing model, with the DM measurements of wideband TOAs where it can take them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from enterprise.signals import gp_signals, parameter, utils

from enterprise_franken.models._options import NoiseOptions
from enterprise_franken.models._parameters import fixed_or_free, selection_of
from enterprise_franken.models._white import WhitePlan
from enterprise_franken.pulsar import NEGLIGIBLE, empty_columns, flag_of, is_wideband
from enterprise_franken.readers import white_key

# Those of enterprise_extensions' wideband models.
_DMEFAC_PRIOR = (0.1, 10.0)
_LOG10_DMEQUAD_PRIOR = (-7.0, 0.0)


@dataclass(frozen=True)
class TimingModel:
    """A pulsar's timing model.

    Attributes:
        signal: Its enterprise signal.
        obstacles: Why it leaves out DM measurements that the pulsar has.
        dm_jumps: The keys of the DM jumps that it applies.
        lacking: The values that it takes to be 1, as none is stored.
    """

    signal: Any
    obstacles: list[str] = field(default_factory=list)
    dm_jumps: list[str] = field(default_factory=list)
    lacking: list[str] = field(default_factory=list)


def timing_model(psr: Any, plan: WhitePlan, options: NoiseOptions) -> TimingModel:
    """enterprise's `WidebandTimingModel` (Alam et al. 2021, ApJS 252, 5) if it can be, or the usual one."""
    wideband = is_wideband(psr)
    if not wideband.any():
        return TimingModel(_without_dm_data(psr, options.tm_marg))
    obstacle = _obstacle(psr, wideband, options)
    if not obstacle:
        model = _with_dm_data(psr, plan, options.white_vary is True)
        try:
            model.signal(psr)
            return model
        except ValueError as error:
            obstacle = str(error).removeprefix("WidebandTimingModel: ").rstrip(".")
    return TimingModel(_without_dm_data(psr, options.tm_marg), [obstacle])


def _obstacle(psr: Any, wideband: np.ndarray, options: NoiseOptions) -> str:
    if options.is_basic:
        return 'noise_model="basic" has no place for them'
    if not wideband.all():
        return "it also has narrowband TOAs"
    if not isinstance(getattr(psr, "dmx", None), dict) or not psr.dmx:
        return "its timing model fits no DMX windows"
    if any(getattr(psr, name, None) is None for name in ("fitpars", "stoas", "dm")):
        return "its file lacks fitpars, stoas or dm"
    errors = flag_of(psr, "pp_dme").astype(str)
    if not np.all(np.where(errors == "", "0", errors).astype(float) > 0):
        return "some have no positive uncertainty pp_dme"
    return ""


def _with_dm_data(psr: Any, plan: WhitePlan, vary: bool) -> TimingModel:
    neutral = {"dmefac": 1.0, "log10_dmequad": NEGLIGIBLE}
    fixed = {white_key(psr.name, b, kind): value for b in plan.efac for kind, value in neutral.items()}
    fixed = {} if vary else fixed | plan.stored
    receivers = flag_of(psr, "fe")
    masks = plan.efac | {str(name): receivers == name for name in np.unique(receivers) if name}
    jumps = {name: mask for name, mask in masks.items() if f"{psr.name}_{name}_dmjump" in plan.stored}
    signal = gp_signals.WidebandTimingModel(
        dmefac=fixed_or_free(fixed, parameter.Uniform(*_DMEFAC_PRIOR)),
        log10_dmequad=fixed_or_free(fixed, parameter.Uniform(*_LOG10_DMEQUAD_PRIOR)),
        dmjump=fixed_or_free(plan.stored, parameter.Constant(0.0)) if jumps else None,
        selection=selection_of(plan.efac),
        dmjump_selection=selection_of(jumps),
    )
    lacking = [f"no DMEFAC for {b}" for b in plan.efac if white_key(psr.name, b, "dmefac") not in plan.stored]
    return TimingModel(signal, dm_jumps=[f"{name}_dmjump" for name in jumps], lacking=[] if vary else lacking)


def _without_dm_data(psr: Any, marginalise: bool) -> Any:
    """It leaves out the all-zero columns, which stock enterprise cannot marginalise."""
    empty = empty_columns(psr)
    if not marginalise:
        return gp_signals.TimingModel(idx_exclude=empty or None)
    stock = gp_signals.MarginalizingTimingModel()
    if not empty:
        return stock

    def initialise(self: Any, psr: Any) -> None:
        stock.__init__(self, psr)
        self.Mmat = utils.normed_tm_basis(idx_exclude=empty)(self.name, psr=psr)

    return type(stock)(stock.__name__, (stock,), {"__init__": initialise})
