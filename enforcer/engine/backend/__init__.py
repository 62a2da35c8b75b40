"""The backend, which prints a physical plan as Python and binds it to the state of an engine."""
