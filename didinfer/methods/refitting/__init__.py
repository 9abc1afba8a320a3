"""Methods that refit the estimator, on other periods or on other clusters."""
