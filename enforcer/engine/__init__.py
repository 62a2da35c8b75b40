"""The compiled step function. It does no I/O and reads no clock."""
