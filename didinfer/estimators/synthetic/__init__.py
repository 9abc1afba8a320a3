"""Synthetic difference in differences, the synthetic control, and its augmented form."""

from didinfer.estimators.synthetic.estimator import Synthetic, SyntheticEffects

__all__ = ["Synthetic", "SyntheticEffects"]
