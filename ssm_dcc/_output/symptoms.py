"""What each statistic is called, what an extreme value means, and what usually causes that."""

MEASURES = {
    "T": "T",
    "lag one": "lag-1 autocorrelation",
    "all lags": "typical autocorrelation",
    "cross": "correlation with earlier components",
    "clustering": "autocorrelation of sizes",
    "shift": "drift of the variance",
    "bias": "mean residual",
    "skew": "skewness",
    "tails": "kurtosis",
    "worst series": "largest misfit of a series",
}
_MEMORY = "a missing lag, trend, season or covariate"
SYMPTOMS = {  # What a high value means and its usual cause, and the same for a low one.
    "T": (
        ("The data are further from their usual likelihood than the model's own data get",
         "outliers, or noise of the wrong size"),
        ("The data are more regular than the model's own data",
         "too much noise in the model, smoothed data, or a vague initial law"),
    ),
    "lag one": (
        ("A surprise tends to be followed by one in the same direction", _MEMORY),
        ("A surprise tends to be followed by one in the opposite direction",
         "too little observation noise, or too persistent a state"),
    ),
    "all lags": (("Earlier surprises predict later ones", _MEMORY),),
    "cross": (
        ("The components are surprised together", "a shared shock that the model lacks"),
        ("The components are surprised in opposite ways", "too strong a link between them"),
    ),
    "clustering": (
        ("Large surprises come in clusters", "stochastic volatility, or a switch of regime"),
    ),
    "shift": (
        ("The size of the surprises changes",
         "a change of regime or of method, or noise that grows with the level"),
    ),
    "bias": (
        ("The observations lie above their forecasts", "a missing drift, or a wrong mean"),
        ("The observations lie below their forecasts", "a missing drift, or a wrong mean"),
    ),
    "skew": (
        ("The large surprises are mostly upward", "outliers, or data that need a log scale"),
        ("The large surprises are mostly downward", "outliers, crashes or a ceiling"),
    ),
    "tails": (
        ("The surprises have heavier tails than the model's",
         "outliers, or noise that needs a Student law"),
        ("The surprises have lighter tails than the model's",
         "bounded noise, two regimes, or a cycle that the model lacks"),
    ),
}  # fmt: skip


CAUSES_BY_KIND = {
    "category": "wrong chances for some categories, or a missing state",
    "angle": "a wrong mean direction or concentration, or a second mode",
}
"""For a wrong shape, where advice on scales and tails would make no sense."""
