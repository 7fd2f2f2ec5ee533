"""Say, for a user, what runs where."""

from collections.abc import Iterator

from enterprise_franken.backend._model import CompiledModel
from enterprise_franken.backend.describe import UnsupportedModel
from enterprise_franken.backend.plan import Formula, listed
from enterprise_franken.backend.runtime import device_name, jax_usable, on_cpu


def summary(model: CompiledModel) -> str:
    plan, prior = model.plan, "Prior: NumPy on the host; in lnprior_jax, where its argument is."
    if isinstance(plan, UnsupportedModel):
        return f"Likelihood: fell back to enterprise, on the host, because {plan}.\n{prior}"
    in_jax = f"JAX on {device_name(model.device)}"
    varying = [pulsar.name for pulsar in model.pulsars() if pulsar.keeps_toas]
    correlations = f"{len(plan.pulsars[0].mixing)} correlated" if plan.correlated else "no correlated"
    lines = [
        f"Likelihood: float64; {len(plan.pulsars)} pulsars, {model.layout.size} free parameters, "
        f"{correlations} modes a pulsar.",
        f"get_lnlikelihood: {model.lnlikelihood.where()}.",
        f"lnlikelihood_jax: {in_jax if jax_usable() else 'not available here'}.",
    ]
    if fixed := len(plan.pulsars) - len(varying):
        where = "LAPACK on the host" if on_cpu(model.device) else in_jax
        lines.append(f"Timing model and white noise of {fixed} pulsars: marginalised once, by {where}.")
    if varying:
        lines.append(
            f"Timing model and white noise of {listed(varying)}: marginalised whenever the white noise, "
            f"a basis or a delay changes, by {in_jax if jax_usable() else 'LAPACK on the host'}."
        )
    return "\n".join([*lines, prior, *_formulas([*plan.formulas, *model.prior.formulas])])


def _formulas(formulas: list[Formula]) -> Iterator[str]:
    groups: dict[str, list[str]] = {}
    for formula in formulas:
        note = ""
        if jax_usable():
            how = "traced by JAX" if formula.traceable else "a host callback, with no gradient"
            note = f" (in JAX functions, {how})"
        groups.setdefault(note, []).append(formula.what + f" ({formula.function})" * bool(formula.function))
    return (f"Evaluated in Python{note}: {listed(names)}." for note, names in groups.items())
