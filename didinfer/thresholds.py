"""The numbers behind the choices of ``auto`` and behind the warnings, each with its reason.

docs/evidence.md has the simulations and the real panels that support them.
"""

MANY_TREATED = 10
"""From this number of clusters on each side, the clusters can estimate their own variance."""

FEW_COMPARISONS = 10
"""With fewer comparison clusters, a test of several treated clusters rejects too often when those
differ in variance. A test that uses the treated clusters' own variance needs half as many."""

LEAD_VARIANCE_CAP = 3
"""In a test of a pre-treatment effect, no cluster counts as having more than this multiple of the
largest control variance. Without a cap, a real pre-trend would be taken for noise."""

STRONG_PRETREND = 0.01
"""The summary warns of a pre-trend at this p-value, so it does so on about 1% of sound designs."""

PRETREND_MARGIN = 2.5
"""Where the controls are too few for that p-value, the summary warns if the treated clusters'
statistic is this many times the 90th percentile of the placebos'."""

PRETREND_PERIODS = 24
"""The summary looks this far back for a pre-trend, which bounds its cost on long panels."""

POOR_SYNTHETIC_FIT = 5
"""A pre-treatment gap of this many times the median placebo's draws a warning. Abadie, Diamond and
Hainmueller (2010) discard placebos from about this ratio on (20 times the squared gap)."""
