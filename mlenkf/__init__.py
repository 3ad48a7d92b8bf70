"""What a person touches: the `mlenkf` command, its client for a service, and plots."""
