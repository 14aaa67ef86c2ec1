"""Private: a folder for each family of models, and what the families share."""
