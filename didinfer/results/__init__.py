"""The objects that users hold, and their stored form: thin fronts over the other stages."""
