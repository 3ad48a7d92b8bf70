"""The exact filter for linear-Gaussian models."""
