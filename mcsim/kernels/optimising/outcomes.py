"""Choosing among the outcomes of a series' climbs."""

from mcsim.kernels.compiler import kernel
from mcsim.kernels.lanes import Numbers, Table
from mcsim.kernels.optimising.optimiser import ITERATIONS, VALUE


@kernel
def keep_lowest(series: Numbers, outcomes: Table, best: Table) -> None:
    """An outcome replaces its series' best unless it is higher. Their iterations add up."""
    for row in range(len(outcomes)):
        outcome, kept = outcomes[row], best[int(series[row])]
        iterations = kept[ITERATIONS] + outcome[ITERATIONS]
        if outcome[VALUE] <= kept[VALUE]:
            for i in range(len(kept)):
                kept[i] = outcome[i]
        kept[ITERATIONS] = iterations
