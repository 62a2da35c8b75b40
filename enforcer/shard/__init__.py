"""Merging, judging, confirmations and checkpoints."""
