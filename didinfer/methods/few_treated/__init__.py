"""Methods in which other clusters stand in for a few independent treated ones."""
