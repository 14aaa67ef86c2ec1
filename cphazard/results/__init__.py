"""Private: the numbers of a fit: summaries, curves, answers, checks and storage."""
