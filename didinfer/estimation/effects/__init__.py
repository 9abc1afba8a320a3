"""Removing effects from cells: by iteration, in dense blocks, or as the controls estimate them."""
