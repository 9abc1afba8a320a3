"""Parse the model as the user wrote it: terms, fixed effects and keywords.

This package works on text and on formulaic's objects. It never reads the data.
"""
