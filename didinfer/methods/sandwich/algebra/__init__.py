"""The linear algebra of the leverage adjustments in CR2 and CR3."""
