"""What `infer` accepts, in families.

`auto` chooses among them. The other files here hold what several families share.
Importing a method registers it, and the order here is the order of the tables.
"""

from importlib import import_module

for _module in (
    "auto",
    "few_treated.ct",
    "few_treated.fp",
    "few_treated.studentized",
    "few_treated.variance_bound",
    "few_treated.rearrangement",
    "few_treated.ibragimov_muller",
    "few_treated.placebo",
    "correlated.conservative",
    "correlated.mht",
    "correlated.parametric_bootstrap",
    "aggregation.collapse",
    "aggregation.residual_collapse",
    "aggregation.donald_lang",
    "correlated.andrews",
    "sandwich.clustered",
    "sandwich.unclustered",
    "sandwich.ar1",
    "sandwich.kiefer",
    "sandwich.conley",
    "sandwich.cr2",
    "resampling.wild",
    "resampling.block_bootstrap",
    "refitting.bootstrap",
    "refitting.mspe_ratio",
    "refitting.over_time",
):
    import_module(f"{__name__}.{_module}")
