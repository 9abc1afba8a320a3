"""The model as the user wrote it: terms, effects and keywords.

A line here touches text and formulaic, and never the data.
"""
