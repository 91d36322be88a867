"""Published series that ship with statsmodels."""

from statsmodels.datasets import nile, sunspots
from statsmodels.tsa.arima.datasets.brockwell_davis_2002.data import dowj, lake

LAKE, DOW = lake.lake.to_numpy(), dowj.dowj.to_numpy()
NILE, SUN = nile.load().data["volume"].to_numpy(), sunspots.load().data["SUNACTIVITY"].to_numpy()
