"""The audit trail: writing it, verifying it, and showing it to people."""
