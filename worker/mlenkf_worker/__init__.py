"""Jobs in Redis, and the Celery workers that compute them."""
