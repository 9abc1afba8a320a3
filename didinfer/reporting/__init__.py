"""Tables and plots. Internal."""

__all__: list[str] = []
