"""From Python's objects to what the engine and the service read: a job as JSON, and a table. Start at `request`.

Nothing here imports pandas. Whoever passes one of its objects has loaded it.
"""
