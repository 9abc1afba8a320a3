"""Covariance estimators. They alone, with the bootstraps, use the regression's kernel."""
