"""What each statistic is called, what an extreme value means, and what usually causes that."""

MEASURES = {
    "T": "T",
    "lag one": "lag-1 autocorrelation",
    "first lags": "autocorrelation at lags 1 to 3",
    "all lags": "typical autocorrelation",
    "cross": "correlation with earlier components",
    "clustering": "autocorrelation of sizes",
    "shift": "drift of the variance",
    "bias": "mean residual",
    "skew": "skewness",
    "tails": "kurtosis",
    "worst series": "largest misfit of a series",
    "cycle": "highest peak of the periodogram",
    "long lag": "largest score of a long lag",
    "slope": "correlation with the covariate",
    "spread": "correlation of sizes with the covariate",
    "pattern": "multiple correlation with the covariate",
    "stays": "score of the time stayed",
    "state tails": "score of a state's kurtosis",
    "state spread": "score of a state's spread",
    "state level": "score of a state's mean",
    "probe": "value",
}
_MEMORY = "a missing lag, trend, season or covariate"
_EFFECT = "that covariate is missing from the model, or has the wrong effect"
_STATE = "a wrong law for that state, or a missing state"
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
    "first lags": (("The last few surprises predict the next", "a missing lag, or a delay"),),
    "cycle": (("The surprises repeat", "a missing season"),),
    "long lag": (("A surprise echoes much later", "a missing season or a long delay"),),
    "slope": (
        ("The observations lie above their forecasts when {} is high", _EFFECT),
        ("The observations lie below their forecasts when {} is high", _EFFECT),
    ),
    "spread": (
        ("The surprises grow with {}", "noise that depends on that covariate"),
        ("The surprises shrink as {} grows", "noise that depends on that covariate"),
    ),
    "pattern": (("The surprises vary with {}", "a curved effect, or groups that differ"),),
    "stays": (
        ("The stays in {} are more alike in length than geometric ones",
         "a schedule or a set duration; split the state into stages"),
        ("The stays in {} vary more in length than geometric ones",
         "two kinds of stay, or a missing covariate of the moves"),
    ),
    "state tails": (
        ("In {}, the observations have heavier tails than the model's",
         "outliers in that state, which may need a Student law"),
    ),
    "state spread": (
        ("In {}, the observations spread more widely than the model says", _STATE),
        ("In {}, the observations spread less than the model says", _STATE),
    ),
    "state level": (
        ("In {}, the observations are higher than the model says", _STATE),
        ("In {}, the observations are lower than the model says", _STATE),
    ),
    "probe": (
        ("Your statistic is higher for the data than for the model's own", ""),
        ("Your statistic is lower for the data than for the model's own", ""),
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
