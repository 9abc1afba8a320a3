"""The regression that `DiD.from_formula` fits, with its first steps, GLS and random effects."""
