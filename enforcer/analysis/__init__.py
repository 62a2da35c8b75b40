"""From a specification to a plan: how each rule is enforced, what it stores, and how it shards."""
