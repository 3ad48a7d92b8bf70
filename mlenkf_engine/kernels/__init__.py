"""The compiled hot path. Importing any module here loads numba."""
