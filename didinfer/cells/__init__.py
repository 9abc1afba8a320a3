"""From checked columns to cells: grouping, sums, the panel and the design.

A line here touches arrays.
"""
