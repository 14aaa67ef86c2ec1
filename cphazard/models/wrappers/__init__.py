"""Covariates, acceleration, strata, frailty, cure and background mortality, over any family."""
