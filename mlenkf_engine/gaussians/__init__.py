"""Algebra on means and covariances, which the filters share."""
