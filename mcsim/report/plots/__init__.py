"""Every plot, as a function that returns a Matplotlib figure; save it with `figure.savefig`.

Those of a study take `narrow=True` for a single column of a journal, or a phone.
"""

from mcsim.report.plots.chosen_orders import orders
from mcsim.report.plots.curves import accuracy
from mcsim.report.plots.every_cell import nested_loop
from mcsim.report.plots.excess import ratios
from mcsim.report.plots.histograms import distributions
from mcsim.report.plots.intervals import zip_plot
from mcsim.report.plots.one_series import fitted
from mcsim.report.plots.pvalue_plot import pvalues
from mcsim.report.plots.rates import power
from mcsim.report.plots.timing import cost
from mcsim.report.plots.winner_map import winners

__all__ = [
    "accuracy",
    "cost",
    "distributions",
    "fitted",
    "nested_loop",
    "orders",
    "power",
    "pvalues",
    "ratios",
    "winners",
    "zip_plot",
]
