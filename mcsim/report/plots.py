"""Every plot, as a function that returns a Matplotlib figure; save it with `figure.savefig`.

Those of a study take `narrow=True` for a single column of a journal, or a phone.
"""

from mcsim.report.fit_plot import fitted
from mcsim.report.replication_plots import distributions, zip_plot
from mcsim.report.summary_plots import accuracy, cost, nested_loop, winners

__all__ = ["accuracy", "cost", "distributions", "fitted", "nested_loop", "winners", "zip_plot"]
