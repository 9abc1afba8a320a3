"""The numbers behind the choices of ``auto`` and behind the warnings, each with its reason.

docs/evidence.md has the simulations and the real panels that support them.
"""

MANY_TREATED = 10
"""From this number of clusters on each side, the clusters can estimate their own variance."""
