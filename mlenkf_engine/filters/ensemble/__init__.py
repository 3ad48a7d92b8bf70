"""The multilevel ensemble Kalman filter. Start at `filter.py`."""
