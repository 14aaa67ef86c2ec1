"""Private: every sentence, table, plot and page."""
