"""From source partitions to batches."""
