"""What all methods share: `InferenceMethod`, the registry, draws, intervals and joint tests.

No method lives here, and the code here sees an estimate only as a `Fit`.
"""
