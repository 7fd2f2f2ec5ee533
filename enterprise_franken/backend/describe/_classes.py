"""Tell which of enterprise's class factories made a signal, and whether the user has changed it."""

from enterprise.signals import signal_base

SIGNAL_METHODS = (
    *("get_ndiag", "get_delay", "get_basis", "get_phi", "get_phicross", "get_logsignalprior"),
    *("_construct_basis", "_construct_prior"),
)
COMMON_MAKERS = {"BasisCommonGP", "FourierBasisCommonGP"}


def _owners(cls: type) -> dict[str, type]:
    """The class that defines each method which a signal overrides."""
    bases = [c for c in cls.__mro__ if "_copied" not in vars(c)]
    bases = [c for c in bases if c not in (signal_base.Signal, signal_base.CommonSignal)]
    return {name: base for base in reversed(bases) for name in SIGNAL_METHODS if name in vars(base)}


def makers_of(cls: type) -> set[str]:
    """The names of enterprise's class factories whose methods a signal uses."""
    return {
        owner.__qualname__.split(".")[0] if owner.__module__.startswith("enterprise.signals.") else "user"
        for owner in _owners(cls).values()
    }


def is_sampled(cls: type) -> bool:
    """Whether a Gaussian process has its coefficients as parameters."""
    return hasattr(cls, "_get_coefficient_logprior")


def only_delays(signal: signal_base.Signal, makers: set[str]) -> bool:
    stock_process = makers <= {"BasisGP", *COMMON_MAKERS}
    return (stock_process and is_sampled(type(signal))) or (
        set(_owners(type(signal))) == {"get_delay"} and "instance" not in makers
    )


def overridden_methods(pta: signal_base.PTA) -> list[str]:
    """The methods behind the likelihood that a subclass of `PTA` has replaced."""
    unused = {"get_lnlikelihood", "get_lnprior", "get_hypercube_transform", "get_signal"}
    names = [
        name for name in vars(signal_base.PTA) if name.startswith(("get_", "map_")) and name not in unused
    ]
    return [name for name in names if getattr(type(pta), name) is not getattr(signal_base.PTA, name)]
