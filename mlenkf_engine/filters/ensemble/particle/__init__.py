"""The particle filter: an ensemble whose update weighs its members. Start at `filter.py`."""
