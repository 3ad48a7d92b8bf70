"""Algebra on means and covariances, which both kinds of filter use."""
