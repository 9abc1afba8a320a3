"""Inference on several effects at once: by event time, or by treated cluster."""
