"""The answers to a user's questions, from a fit's draws: curves, contrasts, burn-in and forecasts."""
