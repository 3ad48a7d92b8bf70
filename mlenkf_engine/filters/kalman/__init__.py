"""The Kalman filter, which is exact for linear-Gaussian models."""
