"""What is estimated: first steps, GLS, random effects and event studies.

Each ends in a `Fit`, and knows nothing of how it will be tested.
"""
