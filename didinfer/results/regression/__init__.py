"""The parts of `DiDResults` that concern the regression's own coefficients."""
