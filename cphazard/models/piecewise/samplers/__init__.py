"""The moves of the step, Weibull and event models' Markov chains."""
