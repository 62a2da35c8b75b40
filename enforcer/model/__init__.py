"""Values, time, built-in functions and the formula tree."""
