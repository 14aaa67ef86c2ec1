"""The Markov chains and the importance sampler of the bathtub and shape models."""
