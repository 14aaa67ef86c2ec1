"""Whether a change lies with the cohort or on the calendar, and not with age. See docs/clocks.md."""
