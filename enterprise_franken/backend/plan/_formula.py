"""The parts of a model that are evaluated by enterprise's own functions, or by the user's."""

import logging
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from enterprise_franken._errors import FrankenError
from enterprise_franken.backend.describe import Recipe, rewrite
from enterprise_franken.backend.kernels import Array, for_rows
from enterprise_franken.backend.plan._layout import Layout
from enterprise_franken.backend.runtime import Device, jax_usable, once, require_jax


class Context:
    """What compiling a model needs throughout: the layout, test points in the prior, and the device."""

    def __init__(
        self,
        layout: Layout,
        probes: np.ndarray,
        device: Device = None,
        draw: Callable[[int], np.ndarray] | None = None,
        upper: np.ndarray | None = None,
    ) -> None:
        self.layout, self.device = layout, device
        self.upper = np.full(layout.size, np.inf) if upper is None else upper  # where each prior ends
        #: Returns `count` draws from the prior, the same each time.
        self.draw = draw or (lambda count: probes)
        self.probes = probes  # the test points, (3, parameters); the first is the middle of the prior
        self.formulas: dict[object, Formula] = {}
        self.logged: set[str] = set()  # the user's functions that the log has called untraceable

    def formula(
        self, what: str, names: Sequence[str], recipe: Recipe, key: object = None, function: str = ""
    ) -> "Formula":
        """Register a formula. Those with the same `key` are evaluated once."""
        key = key or object()
        return self.formulas.setdefault(key, Formula(what, names, recipe, self, function))

    def register(self, formula: "Formula") -> "Formula":
        """Add an existing formula to those that the model uses."""
        return self.formulas.setdefault(formula, formula)

    def log_untraceable(self) -> None:
        """Try to trace each of the user's functions, which logs those that fail."""
        for formula in {each.function: each for each in self.formulas.values() if each.function}.values():
            _ = jax_usable() and formula.traceable


class Formula:
    """An array that depends on some parameters, computed by a Python function.

    `function` is that function's name, if it is the user's.
    """

    #: The share of its largest entry to which the JAX version must agree, if its entries change sign.
    rounding = 1e-10

    def __init__(
        self, what: str, names: Sequence[str], recipe: Recipe, context: Context, function: str = ""
    ) -> None:
        self.what, self.function, self._logged = what, function, context.logged
        self.indices = context.layout.indices(names)
        self._names, self._recipe = names, recipe
        self._layout, self._probes = context.layout, context.probes
        self._last: tuple[bytes, np.ndarray] | None = None

    def __call__(self, x: np.ndarray) -> np.ndarray:
        """Evaluate with NumPy."""
        key, last = x[self.indices].tobytes(), self._last
        if last is None or last[0] != key:
            value = self._recipe(self._layout.params(x.copy(), self._names), None)
            last = self._last = key, np.array(value, dtype=float)
        return last[1]

    def at(self, x: Array) -> Array:
        """Evaluate at a NumPy or JAX vector, or at each in a stack, as `LogLinear.at` does."""
        if x.ndim > 1:
            return for_rows(self.at, x)
        return self(x) if isinstance(x, np.ndarray) else self.in_jax(x)

    @once
    def shape(self) -> tuple[int, ...]:
        return self(self._probes[0]).shape

    @once
    def traceable(self) -> bool:
        """Whether the function runs under JAX tracing, and then gives what it gives with NumPy."""
        if not (traces := self._traces()) and self.function and self.function not in self._logged:
            self._logged.add(self.function)
            logging.getLogger("enterprise_franken").warning(
                "JAX cannot trace the function %s, in %s, so NumPy evaluates it. The result is the same, "
                "but it is slower on a GPU, and has no gradient.",
                self.function,
                self.what,
            )
        return traces

    def _traces(self) -> bool:
        require_jax(f"Tracing {self.what}")
        try:
            with jax.core.eval_context():
                program = jax.make_jaxpr(self._traced)(self._probes[0])
                values = [jax.core.eval_jaxpr(program.jaxpr, program.consts, x)[0] for x in self._probes]
        except Exception:  # user code may raise anything when it meets a tracer
            return False
        return all(
            _agree(np.asarray(value), self(x), self.rounding)
            for value, x in zip(values, self._probes, strict=True)
        )

    def _traced(self, x: Array) -> jax.Array:
        return jnp.asarray(self._recipe(self._layout.params(x, self._names), rewrite), dtype=float)

    def in_jax(self, x: Array) -> jax.Array:
        """Evaluate inside a JAX function: traced if possible, and otherwise by a host callback."""
        if self.traceable:
            return self._traced(x)

        def on_host(values: Array) -> np.ndarray:
            point = self._probes[0].copy()
            point[self.indices] = values
            return self(point)

        shape = jax.ShapeDtypeStruct(self.shape, float)
        callback = jax.custom_jvp(lambda v: jax.pure_callback(on_host, shape, v, vmap_method="sequential"))
        callback.defjvp(self._no_gradient)
        return callback(x[self.indices])

    def _no_gradient(self, *_: object) -> tuple[Array, Array]:
        raise FrankenError(
            f"JAX cannot differentiate {self.what}. Write its function without branching on a parameter "
            "or assigning into an array, or sample the model with PTMCMCSampler, which needs no gradient."
        )


Evaluate = Callable[[Formula, Array], Array]


def _agree(traced: np.ndarray, exact: np.ndarray, rounding: float) -> bool:
    if traced.shape != exact.shape:
        return False
    # A spectrum spans many decades and must agree in each; what changes sign has rounding near zero.
    floor = (
        1e-300
        if np.all(exact > 0) and rounding <= Formula.rounding
        else rounding * np.abs(exact).max(initial=0.0)
    )
    return bool(np.allclose(traced, exact, rtol=1e-9, atol=floor, equal_nan=True))
