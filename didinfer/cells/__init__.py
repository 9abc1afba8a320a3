"""Group rows into cells, sum them, and describe the panel and the design.

A cell is a distinct combination of cluster, period and fixed effects. This package works on arrays,
and later stages use the cells' sums in place of the rows.
"""
