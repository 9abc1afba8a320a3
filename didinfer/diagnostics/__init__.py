"""Checks of the assumptions behind the methods. Internal."""

__all__: list[str] = []
