"""The `mlenkf` command, with a module for each subcommand."""
