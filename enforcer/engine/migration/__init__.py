"""Filling the state of an edited policy from the state of its predecessor."""
