"""Private: the fit, its summaries, plots, report and storage."""
