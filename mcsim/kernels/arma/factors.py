"""A model as its factors φ(B) Φ(Bˢ) and θ(B) Θ(Bˢ), and as their products.

A model's rows are the polynomials of φ, Φ, θ and Θ, in that order. Other parameters may follow.
"""

from mcsim.kernels.algebra.elementary import copy, fill
from mcsim.kernels.algebra.ladder import step_up
from mcsim.kernels.compiler import inline, routine
from mcsim.kernels.lanes import Block

# The degrees of φ, Φ, θ and Θ, and the period s.
Shape = tuple[int, int, int, int, int]


@inline
def coefficient_count(shape: Shape) -> int:
    return shape[0] + shape[1] + shape[2] + shape[3]


@inline
def degrees(shape: Shape) -> tuple[int, int]:
    """Of the two products."""
    p, seasonal_p, q, seasonal_q, period = shape
    return p + seasonal_p * period, q + seasonal_q * period


@inline
def factors_of(model: Block, shape: Shape) -> tuple[Block, Block, Block, Block]:
    p, ar_end, q_end = shape[0], shape[0] + shape[1], shape[0] + shape[1] + shape[2]
    return model[:p], model[p:ar_end], model[ar_end:q_end], model[q_end : q_end + shape[3]]


@routine
def _product(out: Block, regular: Block, seasonal: Block, period: int) -> None:
    fill(out, 0.0)
    copy(out[: len(regular)], regular)
    for j in range(len(seasonal)):
        lag = (j + 1) * period
        out[lag - 1] += seasonal[j]
        for i in range(len(regular)):
            out[lag + i] += seasonal[j] * regular[i]


@inline
def multiply_out(model: Block, shape: Shape, ar: Block, ma: Block) -> None:
    """Fill `ar` and `ma`, whose lengths are `degrees(shape)`."""
    regular_ar, seasonal_ar, regular_ma, seasonal_ma = factors_of(model, shape)
    _product(ar, regular_ar, seasonal_ar, shape[4])
    _product(ma, regular_ma, seasonal_ma, shape[4])


@routine
def step_up_factors(model: Block, shape: Shape) -> None:
    """Reflections to coefficients, in place."""
    first = 0
    for degree in shape[:4]:
        step_up(model[first : first + degree])
        first += degree
