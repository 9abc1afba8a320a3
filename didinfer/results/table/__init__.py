"""A regression table in the layout of an economics journal."""

from didinfer.results.table.layout import summary_table

__all__ = ["summary_table"]
