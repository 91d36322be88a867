"""The best AR part for a given MA part, from its `quadratic_forms`, by the EM algorithm.

The missing data are the q values before the sample. Averaged over them, the likelihood is that of
a pure autoregression.
"""

from mcsim.kernels.algebra.elementary import copy, dot, fill
from mcsim.kernels.algebra.ladder import climb
from mcsim.kernels.algebra.linear import factorise, solve_transposed
from mcsim.kernels.arma.quadratic_forms import packed
from mcsim.kernels.compiler import inline
from mcsim.kernels.lanes import Block, Blocks, splat, sqrt, vector


@inline
def _polynomial(reflections: Block, ar: Block) -> None:
    """With its leading 1."""
    ar[0] = 1.0
    for degree in range(len(reflections)):
        climb(ar[1:], degree, reflections[degree])


@inline
def _regress(forms: Blocks, ar: Block, monomials: Block, gram: Blocks) -> None:
    """Fill and factorise the Gram matrix."""
    for i in range(len(ar)):
        for j in range(i + 1):
            monomials[packed(i, j)] = ar[i] * ar[j]
    for row in range(len(gram)):
        for column in range(row + 1):
            gram[row][column] = dot(monomials, forms[packed(row, column)])
    factorise(gram, 0.0)


@inline
def _expect(forms: Blocks, gram: Blocks, q: int, n: int, expected: Block) -> None:
    """The form of wᵀΣ⁻¹w / σ², averaged over the missing values. It uses up the Gram matrix."""
    # The rows of L⁻¹ make the orthogonal columns, each of which counts by its pivot's reciprocal.
    last = len(gram) - 1
    for i in range(last, -1, -1):
        weights = gram[i]
        for j in range(i):
            weights[j] = -weights[j]
        solve_transposed(gram, weights[:i])
        weights[i] = (n if i == last else 1.0 if i < q else 0.0) / weights[i]
    fill(expected, 0.0)
    for row in range(last + 1):
        for column in range(row + 1):
            moment = gram[row][row] * gram[row][column] if column < row else gram[row][row]
            for i in range(row + 1, last + 1):
                moment += gram[i][i] * gram[i][row] * gram[i][column]
            moment *= 2.0 if column < row else 1.0
            for k in range(len(expected)):
                expected[k] += moment * forms[packed(row, column)][k]


@inline
def _descend(form: Block, reflections: Block, ar: Block, rate: Block) -> None:
    """Lower form(φ) + log |Σ| along each reflection r in turn, never leaving (−1, 1).

    φ is linear in r, so that is c r² + 2 b r − k log(1 − r²) for the k-th. Holding 1 + |r| at its
    old value makes the equation for the minimum a quadratic.
    """
    for k in range(len(reflections)):
        barrier = (k + 1.0) / (1.0 + abs(reflections[k]))
        reflections[k] = 1.0
        _polynomial(reflections, rate)
        reflections[k] = 0.0
        _polynomial(reflections, ar)
        b = c = splat(0.0)
        for i in range(len(ar)):
            rate[i] -= ar[i]
            by_ar = by_rate = splat(0.0)
            for j in range(i + 1):
                by_ar += form[packed(i, j)] * ar[j]
                by_rate += form[packed(i, j)] * rate[j]
            b += rate[i] * by_ar + ar[i] * by_rate
            c += rate[i] * by_rate
        b, c = 0.5 * b, abs(c)
        gap, both = abs(b) - c, abs(b) + c
        root = sqrt(gap * gap + barrier * (barrier + 2.0 * both))
        reflections[k] = -2.0 * b / (both + barrier + root)


@inline
def refit(forms: Blocks, rule: tuple[int, int, int], start: Block, gram: Blocks, p: int) -> None:
    """Improve p AR reflections in place, and leave their Gram matrix factorised.

    The rule is q, n and the number of steps.
    """
    q, n, steps = rule
    reflections, ar, rate, form = vector(p), vector(p + 1), vector(p + 1), vector(packed(p + 1, 0))
    copy(reflections, start)
    for step in range(steps + 1):
        _polynomial(reflections, ar)
        _regress(forms, ar, form, gram)
        if step == steps or not p:
            break
        _expect(forms, gram, q, n, form)
        if not step:  # far from the minimum, it is best to go up the ladder from nothing
            fill(reflections, 0.0)
        _descend(form, reflections, ar, rate)
    copy(start[:p], reflections)
