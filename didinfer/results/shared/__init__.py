"""What several kinds of results have in common."""
