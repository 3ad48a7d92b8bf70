"""What `job.py` and `result.py` are made of: their kinds of field, and the statistics that both name."""
