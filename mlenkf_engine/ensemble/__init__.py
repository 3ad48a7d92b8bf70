"""The multilevel ensemble filter."""
