"""The ZeroMQ messages."""
