"""The process: Faust, ownership, health and metrics."""
