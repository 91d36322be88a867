"""A quick look at many MA parts for each series, to find where a search should start."""

from mcsim.kernels.algebra.elementary import copy, fill
from mcsim.kernels.algebra.ladder import step_down, step_up
from mcsim.kernels.algebra.recursions import product
from mcsim.kernels.arma.likelihood import deviance_from
from mcsim.kernels.arma.quadratic_forms import descend, expect, regress, tabulate
from mcsim.kernels.compiler import kernel
from mcsim.kernels.lanes import Blocks, matrix, vector


@kernel
def screen(
    series: Blocks,
    bases: Blocks,
    base_p: int,
    factors: Blocks,
    p: int,
    steps: int,
    filtered: Blocks,
    forms: Blocks,
    found: Blocks,
) -> None:
    """Multiply each series' base model by each pair of factors, refit the AR part, and judge it.

    A block of `factors` holds an AR polynomial of degree p − base_p and then an MA polynomial.
    The refit is `steps` steps of the EM algorithm, in which the values before the sample are the
    missing data. For each block and pair, `found` gets the model and then its deviance. `filtered`
    and `forms` are room for `tabulate`.
    """
    n, size = len(series[0]), len(found[0]) - 1
    q, ar_degree = size - p, p - base_p
    columns = q + len(filtered) - 1
    gram, expected, reflections = matrix(columns, columns), vector(len(forms[0])), vector(p)
    for row in range(len(filtered)):
        fill(filtered[row][:size], 0.0)
    for block in range(len(series)):
        for pair in range(len(factors)):
            model = found[block * len(factors) + pair]
            product(reflections, bases[block][:base_p], factors[pair][:ar_degree])
            product(model[p:size], bases[block][base_p:], factors[pair][ar_degree:])
            step_down(reflections, 1.0 - 0.1 / n)
            tabulate(series[block], model[p:size], p, filtered, forms)
            regress(forms, reflections, gram)
            for step in range(steps if p else 0):
                expect(forms, gram, q, n, expected)
                if not step:  # far from the minimum, it is best to go up the ladder from nothing
                    fill(reflections, 0.0)
                descend(expected, reflections)
                regress(forms, reflections, gram)
            model[size] = deviance_from(gram, q, reflections, n)
            copy(model[:p], reflections)
            step_up(model[:p])
