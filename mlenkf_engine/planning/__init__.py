"""From a tolerance to a design that meets it: measure with a pilot, choose, run, check, and add work."""
