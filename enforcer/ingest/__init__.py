"""From source records to batches: sources, admission and the router."""
