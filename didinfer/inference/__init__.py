"""From a fit to p-values and intervals. Internal."""

__all__: list[str] = []
