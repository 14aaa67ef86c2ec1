"""Private: the tables and figures of the five papers, each printed number beside ours."""
