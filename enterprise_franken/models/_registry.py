"""Finding model factories in the entry-point group."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from importlib.metadata import entry_points
from typing import Any

from enterprise_franken._errors import FrankenError

GROUP = "enterprise_franken.models"
_BROKEN = (
    "enterprise_extensions' own {} fails with enterprise 3.5, with or without this package. "
    "Build the model from enterprise's signals, and pass it to accelerate."
)
#: Stock builders that cannot run, and why. They are not listed, but asking for one gives the reason.
CANNOT_RUN = {name: _BROKEN.format(name) for name in ("model_2a_drop_be", "model_2a_drop_crn")}


def available_models() -> list[str]:
    """List the installed model factories, those of other packages included.

    Returns:
        Sorted names. Each is an attribute of `enterprise_franken.models` and a value of
        `franken sample --model`.
    """
    return sorted({point.name for point in entry_points(group=GROUP)} - CANNOT_RUN.keys())


def load_model(name: str) -> Callable[..., Any]:
    """Return the factory registered as `name`. Another package cannot replace one of ours."""
    if name in CANNOT_RUN:
        raise FrankenError(CANNOT_RUN[name])
    targets = {point.value: point for point in entry_points(group=GROUP, name=name)}
    if not targets:
        raise FrankenError(f"There is no model {name!r}. Choose one of: {', '.join(available_models())}.")
    ours = [point for point in targets.values() if point.module.startswith(f"{GROUP}.")]
    point, *rivals = ours or targets.values()
    if rivals:
        raise FrankenError(
            f"Several packages register the model {name!r}: {', '.join(sorted(targets))}. "
            "Uninstall all but one, or import the factory from its own package."
        )
    try:
        return point.load()
    except (ImportError, AttributeError) as error:
        raise FrankenError(
            f"The model {name!r} is registered as {point.value}, which does not load: {error}. "
            "Reinstall the package that provides it."
        ) from error


def build_model(name: str, psrs: Sequence[Any], options: Mapping[str, Any]) -> Any:
    """Build a registered model from a command line's options, as an accelerated PTA.

    A factory whose first argument is named `psr` gets one pulsar, and any other the list.
    """
    from enterprise_franken.backend import accelerate

    factory = load_model(name)
    signature = inspect.signature(factory)
    first, *keywords = signature.parameters
    if first == "psr" and len(psrs) != 1:
        raise FrankenError(f"{name} models one pulsar, not {len(psrs)}. Choose one with --pulsar NAME.")
    subject = psrs[0] if first == "psr" else psrs
    try:
        signature.bind(subject, **options)
    except TypeError as error:
        raise FrankenError(f"{name}: {error}. Its options are: {', '.join(keywords)}.") from error
    try:
        pta = factory(subject, **options)
    except FrankenError:
        raise
    except Exception as error:
        # Other packages' builders meet a bad value with whatever exception it happens to cause.
        raise FrankenError(
            f"{name} failed with the options {dict(options)}: {type(error).__name__}: {error}"
        ) from error
    if not hasattr(pta, "get_lnlikelihood"):
        raise FrankenError(f"{name} returned a {type(pta).__name__}, not a PTA, so it cannot be sampled.")
    return accelerate(pta)
