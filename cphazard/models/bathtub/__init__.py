"""Ho's bathtub: the model, its methods, and their kernels."""
