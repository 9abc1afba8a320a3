"""Bootstraps over clusters."""
