"""What every estimator is made of: absorption, least squares, contrasts, and the `Fit`.

A line here touches cells.
"""
