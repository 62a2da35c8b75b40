"""Tools for those who review a specification: scenarios, coverage and the report."""
