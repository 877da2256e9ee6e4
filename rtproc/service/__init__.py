"""Sockets, threads, supervision, metrics and the web display."""
