"""Every plot, as a function that returns a Matplotlib figure; save it with `figure.savefig`.

Those of a study take `narrow=True` for a single column of a journal, or a phone.
"""

from mcsim.report.plots.one_series import fitted
from mcsim.report.plots.replications import distributions, zip_plot
from mcsim.report.plots.summaries import accuracy, cost, nested_loop, winners

__all__ = ["accuracy", "cost", "distributions", "fitted", "nested_loop", "winners", "zip_plot"]
