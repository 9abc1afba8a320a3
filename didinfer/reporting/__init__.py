"""Text, LaTeX, HTML and plots, from plain values. It knows nothing of models."""
