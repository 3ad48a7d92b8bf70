"""What `job.py` and `result.py` are made of: their kinds of field, and the sections for noise, space and statistics."""
