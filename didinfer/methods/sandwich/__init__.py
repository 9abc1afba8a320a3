"""Methods that estimate a covariance of the coefficients, and test with a t distribution."""
