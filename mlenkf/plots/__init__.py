"""A result as a matplotlib figure. Start at `figure`."""
