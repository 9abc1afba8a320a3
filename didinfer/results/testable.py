from didinfer.results.estimate import Estimate as Testable  # noqa: F401
from didinfer.results.estimate import Method, Methods  # noqa: F401
