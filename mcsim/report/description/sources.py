"""What a paper calls each built-in method, and whom it cites. docs/references.md has the titles."""

from typing import NamedTuple


class Citation(NamedTuple):
    name: str
    source: str = ""
    """The authors and the year of each work, with semicolons between works."""


_MOMENTS = "the method of moments, solved by"
_CIUIU, _TOVSTIK, _ABED = "Ciuiu 2024", "Tovstik 2023", "Abed, undated"

ESTIMATORS = {
    "ml": Citation("exact Gaussian maximum likelihood", "Newbold 1974"),
    "reml": Citation(
        "restricted maximum likelihood", "Patterson and Thompson 1971; Cheang and Reinsel 2000"
    ),
    "nls": Citation("conditional least squares by Gauss-Newton", "Box and Jenkins 1970"),
    "newton": Citation("conditional least squares by Newton-Raphson", _ABED),
    "backcast": Citation("least squares with backforecasting", "Box and Jenkins 1970"),
    "ols": Citation("autoregression by ordinary least squares", "Mann and Wald 1943"),
    "lad": Citation("least absolute deviations", "Davis and Dunsmuir 1997"),
    "rank": Citation("the rank estimator", "Andrews 2008"),
    "ml-t": Citation(
        "conditional maximum likelihood under Student's t errors",
        "Li and McLeod 1988; Lange, Little and Taylor 1989",
    ),
    "mm": Citation("the bounded MM estimator", "Muler, Peña and Yohai 2009"),
    "bayes": Citation("the posterior median under the exact Gaussian likelihood", "Monahan 1983"),
    "adaptive": Citation(
        "mcsim's posterior median with Bayesian averaging over error distributions",
        "after Hoeting, Madigan, Raftery and Volinsky 1999",
    ),
    "hannan-rissanen": Citation("the Hannan-Rissanen regression", "Hannan and Rissanen 1982"),
    "innovations": Citation("the innovations algorithm", "Brockwell and Davis 2016"),
    "tovstik": Citation("a least-squares fit to the sample correlations", _TOVSTIK),
    "yule-walker": Citation("the Yule-Walker estimator", "Walker 1931"),
    "burg": Citation("Burg's estimator", "Burg 1975"),
    "durbin": Citation("Durbin's estimator from a long autoregression", "Durbin 1959"),
    "wilson": Citation(f"{_MOMENTS} Wilson's iteration", "Wilson 1969"),
    "moments-newton": Citation(f"{_MOMENTS} Newton-Raphson", _CIUIU),
    "jacobi": Citation(f"{_MOMENTS} Jacobi iteration", _CIUIU),
    "gauss-seidel": Citation(f"{_MOMENTS} Gauss-Seidel iteration", _CIUIU),
    "sphere": Citation(f"{_MOMENTS} random search on a hypersphere", _CIUIU),
    "sphere-adaptive": Citation(f"{_MOMENTS} adaptive search on a hypersphere", f"after {_CIUIU}"),
    "moments-innovations": Citation(f"{_MOMENTS} q steps of the innovations algorithm", _CIUIU),
    "roots": Citation(f"{_MOMENTS} the roots of the covariance polynomial", _TOVSTIK),
    "polynomial": Citation(f"{_MOMENTS} closed forms", _TOVSTIK),
    "iterative": Citation(f"{_MOMENTS} Abed's iteration", _ABED),
    "threshold-ls": Citation(
        "conditional least squares for two regimes", "Chan 1993; Teräsvirta 1994"
    ),
    "ml-printed": Citation("Abed's likelihood as it is printed", _ABED),
    "newton-printed": Citation("Abed's Newton-Raphson step as it is printed", _ABED),
    "iterative-printed": Citation("Abed's iteration as it is printed", _ABED),
}
# Under mean = "estimate" these methods estimate the mean together with the coefficients. The other
# built-in methods use the sample mean.
FITTING_THE_MEAN = (
    "ml", "reml", "nls", "newton", "backcast", "ols", "lad", "ml-t", "mm", "bayes", "adaptive",
)  # fmt: skip

STATISTICS = {
    "dickey-fuller": Citation(
        "the augmented Dickey-Fuller test",
        "Dickey and Fuller 1979; Said and Dickey 1984; MacKinnon 1994",
    ),
    "kpss": Citation("the KPSS test", "Kwiatkowski, Phillips, Schmidt and Shin 1992"),
    "ljung-box": Citation("the Ljung-Box test", "Ljung and Box 1978"),
    "order": Citation("the choice of order"),
    "forecast": Citation("the forecast", "Brockwell and Davis 1991"),
    "loglik": Citation("the exact Gaussian log-likelihood", "Newbold 1974"),
}
# The further source that a statistic has when one of its options takes a certain value.
OF_OPTIONS = {
    ("order", "criterion", "aic"): "Akaike 1974",
    ("order", "criterion", "aicc"): "Hurvich and Tsai 1989",
    ("order", "criterion", "bic"): "Schwarz 1978",
    ("kpss", "lags", "auto"): "Hobijn, Franses and Ooms 2004",
    ("forecast", "interval", "predictive"): "Monahan 1983",
}

INTERVALS = {
    "profile": Citation("profile-likelihood intervals", "Venzon and Moolgavkar 1988"),
    "calibrated": Citation("likelihood-ratio intervals calibrated by simulation", "Hansen 1999"),
    "bootstrap": Citation(
        "bias-corrected percentile intervals from a residual bootstrap",
        "Efron 1981; Kreiss and Franke 1992",
    ),
    "posterior": Citation("equal-tailed posterior intervals", "Monahan 1983"),
}

# The distributions that are not listed here go by their own names, as "normal" does.
DISTRIBUTIONS = {
    "t": Citation("Student's t"),
    "cauchy": Citation("Cauchy"),
    "laplace": Citation("Laplace"),
    "poisson": Citation("Poisson"),
    "contaminated": Citation("contaminated normal"),
    "resample": Citation("resampled from given values"),
    "smoothed": Citation("resampled from given values and smoothed", "Silverman 1986"),
    "garch": Citation("GARCH(1,1)", "Bollerslev 1986"),
}
