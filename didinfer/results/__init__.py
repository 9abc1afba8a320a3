"""The objects that users hold: thin fronts over the other stages. Internal."""

__all__: list[str] = []
