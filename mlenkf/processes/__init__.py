"""The processes that a command starts and keeps alive."""
