"""Generated panels and placebo laws. Internal."""

__all__: list[str] = []
