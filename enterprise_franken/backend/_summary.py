"""Say, for a user, what runs where."""

import jax

from enterprise_franken.backend._model import CompiledModel
from enterprise_franken.backend.describe import UnsupportedModel
from enterprise_franken.backend.plan import listed


def summary(model: CompiledModel) -> str:
    plan = model.plan
    if isinstance(plan, UnsupportedModel):
        return f"Likelihood: fell back to enterprise, because {plan}.\nPrior: vectorised."
    device = model.device or jax.devices()[0]
    live = [pulsar.name for pulsar in model.pulsars() if pulsar.blocks]
    lines = [
        f"Likelihood: JAX on {device.platform}, float64; {len(plan.pulsars)} pulsars, "
        f"{model.layout.size} free parameters.",
        f"Timing model and white noise: marginalised once for {len(plan.pulsars) - len(live)} pulsars"
        + (
            f", and whenever their white noise, a basis or a delay changes for {listed(live)}."
            if live
            else "."
        ),
        "Correlations: "
        + (f"{len(plan.pulsars[0].mixing)} common modes a pulsar." if plan.correlated else "none."),
        "A step that moves few pulsars updates them through LAPACK.",
    ]
    formulas = [*plan.formulas, *model.prior.formulas]
    for traceable, where in ((True, "traced by JAX"), (False, "a host callback, with no gradient")):
        if names := [formula.what for formula in formulas if formula.traceable == traceable]:
            lines.append(f"Evaluated in Python (in lnlikelihood_jax, {where}): {listed(names)}.")
    return "\n".join(lines)
