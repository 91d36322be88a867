"""The kernels that a first fit needs, kept apart so that the command line can start them early."""

from mcsim.kernels.arma.likelihood import maximise_likelihood
from mcsim.kernels.arma.model_moments import invert_information
from mcsim.kernels.arma.preliminary import hannan_rissanen, yule_walker
from mcsim.kernels.arma.resampling import drive_models
from mcsim.kernels.arma.screening import screen
from mcsim.kernels.compiler import compile_ahead
from mcsim.kernels.layout import standardise
from mcsim.kernels.ma1.search import maximise_ma1
from mcsim.kernels.math.lag_polynomials import judge_roots
from mcsim.kernels.math.optimiser import keep_lowest


def compile_for_order_search() -> None:
    """Have a second process start on what the search, and the chosen fit's summary, will need.

    The last kernel is best left to this process, which translates much of it for `deviances`.
    """
    compile_ahead(
        maximise_ma1,
        screen,
        hannan_rissanen,
        keep_lowest,
        judge_roots,
        yule_walker,
        drive_models,
        standardise,
        invert_information,
        maximise_likelihood,
    )
