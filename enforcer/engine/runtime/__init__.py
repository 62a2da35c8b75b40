"""The stored structures that compiled code reads and changes at each time-point."""
