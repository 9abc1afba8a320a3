"""Register the built-in methods, in the order in which tables list them."""

from importlib import import_module

for _family in (
    "auto",
    "conley_taber",
    "ferman_pinto",
    "conservative",
    "multiple_testing",
    "parametric",
    "aggregation",
    "andrews",
    "sandwich",
    "cr2",
    "wild",
    "block",
):
    import_module(f"didinfer.inference.{_family}")
