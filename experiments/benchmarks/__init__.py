"""Speed and memory of every model, each beside a baseline measured in the same run."""
