"""Passes over a physical plan. Each takes typed nodes and gives typed nodes."""
