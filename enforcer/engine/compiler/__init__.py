"""From plans to plain Python."""
