"""What is estimated. Every estimator ends in a `Fit`, and knows nothing of how it will be tested.

`protocol` says what an estimator is. `effects` averages any estimator's effects, and `linear` and
`predicted` are the two ways of making those averages testable. Importing an estimator registers it.
"""

from didinfer.estimators import (  # noqa: F401
    conditional,
    counts,
    differences,
    imputation,
    switchers,
    synthetic,
)
