"""The command's options, their help, and their names in messages. Nothing here imports JAX."""
