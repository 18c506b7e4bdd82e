"""The register as a branching process: its gain g over M stages, and its output with no approximation.

P and P₂ are the chances that an electron doubles and trebles in a stage.
"Eq. name" is the equation with that LaTeX label in the source of Ludwick (2025), arXiv:2405.17622.
`checked` takes "whole" for any integer, "count" for one that is ≥ 0, and "natural" for one that is ≥ 1.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxcic.models.paper.arguments import bounded, checked, grid_size
from jaxcic.models.paper.numerics import Method, convolve, look_up
from jaxcic.params import DEFAULT_STAGES, check_stages


def gain_from_probability(
    probability: ArrayLike, stages: ArrayLike = DEFAULT_STAGES, *, triple: ArrayLike = 0.0
) -> Array:
    """Return g = (1 + P + 2·P₂)^M, where an electron doubles with `probability` and trebles with `triple`."""
    double, triple = _probabilities(probability, triple, scalar=False)
    return jnp.exp(checked("stages", stages, "natural") * jnp.log1p(double + 2 * triple))


def probability_from_gain(gain: ArrayLike, stages: ArrayLike = DEFAULT_STAGES) -> Array:
    """Return P = g^(1/M) − 1, the chance that an electron doubles in one stage (Eq. tildeP)."""
    return jnp.expm1(jnp.log(checked("gain", gain, "gain")) / checked("stages", stages, "natural"))


def exact_gain_pmf(
    x: ArrayLike,
    n: ArrayLike,
    probability: ArrayLike,
    stages: int = DEFAULT_STAGES,
    *,
    triple: ArrayLike = 0.0,
    size: int | None = None,
    method: Method = "fft",
) -> Array:
    """Return the chance that n electrons leave the register as x (Eqs. Basden1, prob2 and prob_conv).

    Args:
        x, n: whole numbers of electrons, which broadcast.
        probability, triple: P and P₂, the chances per stage that an electron doubles and trebles; scalars.
        size: a length above every x; needed only if x is traced. Any x beyond it gives NaN.
        method: "fft" has an absolute error of about 1e-15; "direct" keeps the tails' relative accuracy,
            in a time that grows as size².
    """
    check_stages(stages)
    points, entering = checked("x", x, "whole"), checked("n", n, "count")
    double, triple = _probabilities(probability, triple, scalar=True)
    return _exact_gain_pmf(points, entering, double, triple, stages, grid_size(points, size), method)


def _probabilities(probability: ArrayLike, triple: ArrayLike, scalar: bool) -> tuple[Array, Array]:
    double = checked("probability", probability, "probability", scalar=scalar)
    treble = checked("triple", triple, "probability", scalar=scalar)
    return double, bounded("triple", treble, 1 + 1e-15 - double, "1 − probability")


@partial(jax.jit, static_argnums=(4, 5, 6))
def _exact_gain_pmf(
    x: Array, n: Array, double: Array, triple: Array, stages: int, size: int, method: Method
) -> Array:
    grid = jnp.arange(size)

    @jax.checkpoint
    def add_stage(one: Array, _: None) -> tuple[Array, None]:
        two = convolve(one, one, method)  # The output's pmf for two electrons in, from that for one.
        return (1 - double - triple) * one + double * two + triple * convolve(two, one, method), None

    one, _ = lax.scan(add_stage, (grid == 1).astype(float), length=stages)

    def convolution_power_by_squaring(count: Array) -> Array:
        def square(state: tuple[Array, Array], bit: Array) -> tuple[tuple[Array, Array], None]:
            product, factor = state
            product = jnp.where(count // 2**bit % 2 == 1, convolve(product, factor, method), product)
            return (product, convolve(factor, factor, method)), None

        none = (grid == 0).astype(float)
        (product, _), _ = lax.scan(square, (none, one), jnp.arange(size.bit_length()))
        return jnp.where(grid < count, 0.0, product) + 0 * count  # A NaN count gives NaN.

    return look_up(jnp.vectorize(convolution_power_by_squaring, signature="()->(k)")(n), x)
