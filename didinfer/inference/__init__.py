"""The door for every method: `InferenceMethod`, the registry, draws, inversion and joint tests.

No method lives here, and a line here touches only a `Fit`.
"""
