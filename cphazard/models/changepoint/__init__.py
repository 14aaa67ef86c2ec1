"""What the parametric families share: the prior of tau, its moves, the sweeps and maximum likelihood."""
