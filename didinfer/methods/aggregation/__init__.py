"""Classical tests on averaged data."""
