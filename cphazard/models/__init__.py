"""Private: one module per model, and what the models share."""
