"""Which worker has which shard: membership, placement and replicas."""
