"""The `Fit`, which is all that an inference method sees of an estimate.

It holds the residuals, the treated clusters' contrasts, and the pre-treatment variances.
"""
