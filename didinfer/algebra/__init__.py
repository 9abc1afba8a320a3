"""The numerical work: absorbing fixed effects, least squares, and weights that sum to one.

The functions here work on arrays and on cells. They know nothing of estimators or of tests.
"""
