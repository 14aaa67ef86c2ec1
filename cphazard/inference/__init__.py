"""Private: the chain driver, method choice, diagnostics and predictive scores."""
