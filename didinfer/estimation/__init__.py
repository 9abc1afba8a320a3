"""From cells to a fit. Internal."""

__all__: list[str] = []
