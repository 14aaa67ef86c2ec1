"""The papers by name, each with the module that replicates it. Nothing here imports JAX."""

PAPERS = {name: f"{__package__}._{name}" for name in ("ebrahimi", "achcar_loibel", "achcar_2007", "joshi", "ho")}
