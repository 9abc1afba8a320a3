"""Methods for a few treated clusters that may share shocks."""
