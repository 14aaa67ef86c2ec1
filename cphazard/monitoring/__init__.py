"""Watching counts as they come in, under a stated rate of false alarms. See docs/monitor.md."""
