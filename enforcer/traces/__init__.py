"""Traces and commands outside the engine: `.log` files and JSON records."""
