"""Every plot, as a function that returns a Matplotlib figure. Save it with `figure.savefig`.

The plots of a study take `where` to keep some levels, `labels` to rename things, and either `ax` to
draw on your own axes or `size` for a new figure. They follow Matplotlib's `rcParams`.
"""

from mcsim.report.plots.curves import accuracy, nested_loop, power, ratios
from mcsim.report.plots.maps import heatmap, winners
from mcsim.report.plots.one_series import fitted
from mcsim.report.plots.replications import distributions, orders, pvalues, zip_plot
from mcsim.report.plots.scatters import cost, standard_errors, versus

__all__ = [
    "accuracy",
    "cost",
    "distributions",
    "fitted",
    "heatmap",
    "nested_loop",
    "orders",
    "power",
    "pvalues",
    "ratios",
    "standard_errors",
    "versus",
    "winners",
    "zip_plot",
]
