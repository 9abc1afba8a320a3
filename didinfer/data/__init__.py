"""From a formula and a frame to cells. Internal."""

__all__: list[str] = []
