"""From a job as it was written to a problem that is fit to run, or to a refusal. Start at `admit`."""
