"""Management procedures: policies that set a quota every so many years, from data."""
