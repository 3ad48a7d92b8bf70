"""A module for each subcommand of `mlenkf`."""
