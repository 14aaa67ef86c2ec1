"""One change in each of many groups, under priors that are learnt from all of them. See docs/scan.md."""
