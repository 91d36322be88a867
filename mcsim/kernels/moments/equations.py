"""Iterative solvers of the MA(q) moment equations (Ciuiu's eq. 5′), for k = 1…q:

    θ_k + Σ_i θ_i θ_{k+i} = ρ_k (1 + Σ θ_i²)

A block of `rho` holds ρ₁…ρ_q. A block of `fits` holds θ, then iterations, status and the error.
"""

import math

from mcsim.kernels.algebra.elementary import (
    INFINITY,
    clip,
    copy,
    dot,
    every_lane,
    fill,
    maximum,
    minimum,
)
from mcsim.kernels.algebra.linear import add_equation, back_substitute, clear
from mcsim.kernels.compiler import inline, kernel
from mcsim.kernels.lanes import (
    Block,
    Blocks,
    Lanes,
    Mask,
    any_lane,
    matrix,
    splat,
    sqrt,
    vector,
    where,
)
from mcsim.kernels.status import FAILED, MAX_ITER, OK

NEWTON, JACOBI, GAUSS_SEIDEL = range(3)
_DIVERGED = 1e8


@inline
def imbalance(theta: Block, rho: Block, index: int, norm: Lanes) -> Lanes:
    """Left side minus right of the equation for lag index + 1, given norm = 1 + Σθ²."""
    return theta[index] + dot(theta[index + 1 :], theta) - rho[index] * norm


@inline
def misfit(theta: Block, rho: Block, equations: int) -> Lanes:
    """The sum of the squared imbalances of the first few equations."""
    total, norm = splat(0.0), 1.0 + dot(theta, theta)
    for index in range(equations):
        error = imbalance(theta, rho, index, norm)
        total += error * error
    return total


@inline
def _report(fit: Block, steps: Lanes, unfinished: Mask, error: Lanes) -> None:
    q = len(fit) - 3
    fit[q], fit[q + 2] = steps, error
    fit[q + 1] = where(error < _DIVERGED, where(unfinished, MAX_ITER, OK), FAILED)


@kernel
def lowest_spectrum(rho: Blocks, lowest: Blocks) -> None:
    """The minimum over ω of 1 + 2 Σ ρ_k cos kω. No MA(q) has these ρ if it is negative.

    In x = cos ω this is a Chebyshev series. Newton's method descends from 4q + 1 even angles.
    """
    q = len(rho[0])
    spacing = math.pi / (4 * q)
    for block in range(len(rho)):
        least = splat(INFINITY)
        for node in range(4 * q + 1):
            low = math.cos(min(node + 1, 4 * q) * spacing)
            high = math.cos(max(node - 1, 0) * spacing)
            x = splat(math.cos(node * spacing))
            for _ in range(5):
                value, slope, bend = splat(1.0), splat(0.0), splat(0.0)
                older, old = (splat(1.0), slope, slope), (x, splat(1.0), slope)
                for k in range(q):
                    weight = 2.0 * rho[block][k]
                    value = value + weight * old[0]
                    slope = slope + weight * old[1]
                    bend = bend + weight * old[2]
                    older, old = (
                        old,
                        (
                            2.0 * x * old[0] - older[0],
                            2.0 * (x * old[1] + old[0]) - older[1],
                            2.0 * x * old[2] + 4.0 * old[1] - older[2],
                        ),
                    )
                least = minimum(value, least)
                x = where(bend > 0.0, clip(x - slope / bend, low, high), x)
        lowest[block][0] = least


@inline
def _newton_step(theta: Block, rho: Block, triangle: Blocks, equation: Block, step: Block) -> None:
    q, norm = len(theta), 1.0 + dot(theta, theta)
    clear(triangle)
    for i in range(q):
        for j in range(q):
            equation[j] = (1.0 if i == j else 0.0) - 2.0 * rho[i] * theta[j]
            if j + i + 1 < q:
                equation[j] += theta[j + i + 1]
            if j > i:
                equation[j] += theta[j - i - 1]
        equation[q] = -imbalance(theta, rho, i, norm)
        add_equation(triangle, equation)
    back_substitute(triangle, step)


@kernel
def iterate_equations(rho: Blocks, method: int, tol: float, max_iter: int, fits: Blocks) -> None:
    """Newton-Raphson or a contraction, from the θ in `fits`.

    As in the paper, the error is the size of the imbalance for Newton and of the last step else.
    """
    q = len(rho[0])
    step, equation, triangle = vector(q), vector(q + 1), matrix(q, q + 1)
    for block in range(len(rho)):
        theta, target = fits[block][:q], rho[block]
        error = sqrt(misfit(theta, target, q))
        steps, active = splat(0.0), (error >= tol) | (method != NEWTON)
        for _ in range(max_iter):
            if not any_lane(active):
                break
            if method == NEWTON:
                _newton_step(theta, target, triangle, equation, step)
            else:
                for i in range(q):
                    step[i] = -imbalance(theta, target, i, 1.0 + dot(theta, theta))
                    if method == GAUSS_SEIDEL:
                        theta[i] += where(active, step[i], 0.0)
            if method != GAUSS_SEIDEL:
                for i in range(q):
                    theta[i] += where(active, step[i], 0.0)
            size = misfit(theta, target, q) if method == NEWTON else dot(step, step)
            error = where(active, sqrt(size), error)
            steps += where(active, 1.0, 0.0)
            active &= (error >= tol) & (error < _DIVERGED)
        _report(fits[block], steps, active, error)


@kernel
def wilson(rho: Blocks, tol: float, max_iter: int, fits: Blocks) -> None:
    """Wilson's Newton iteration on τ = σ(1, θ). From white noise, every iterate is invertible.

    Where the spectrum touches zero it converges only linearly, and stops at rounding level.
    """
    q = len(rho[0])
    tau, step, errors = vector(q + 1), vector(q + 1), vector(q + 1)
    equation, triangle = vector(q + 2), matrix(q + 1, q + 2)
    for block in range(len(rho)):
        fill(tau, 0.0)
        tau[0] = 1.0
        steps, active, moved = splat(0.0), every_lane(), splat(INFINITY)
        for iteration in range(max_iter + 1):
            error = splat(0.0)
            for k in range(q + 1):
                errors[k] = (rho[block][k - 1] if k else splat(1.0)) - dot(tau[k:], tau)
                error = maximum(abs(errors[k]), error)
            active &= (moved >= tol) & (error > 2e-15)
            if iteration == max_iter or not any_lane(active):
                break
            clear(triangle)
            for k in range(q + 1):
                fill(equation, 0.0)
                copy(equation[: q + 1 - k], tau[k:])
                for j in range(k, q + 1):
                    equation[j] += tau[j - k]
                equation[q + 1] = errors[k]
                add_equation(triangle, equation)
            back_substitute(triangle, step)
            moved = sqrt(dot(step, step))
            for j in range(q + 1):
                tau[j] += where(active, step[j], 0.0)
            steps += where(active, 1.0, 0.0)
        theta = fits[block][:q]
        for j in range(q):
            theta[j] = tau[j + 1] / tau[0]
        _report(fits[block], steps, active, sqrt(misfit(theta, rho[block], q)))
