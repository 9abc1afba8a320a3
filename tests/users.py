"""An estimator as a user would write it, with public names only."""

import numpy as np

from didinfer import Estimator


def factors(**options):
    """Defining the class registers it, so that is left to the tests that want it."""

    class Factors(Estimator):
        """Common factors from the never-treated clusters; loadings from each one's own periods."""

        name = "factors"
        rank: int = 2

        def counterfactual(self, outcome, weight):
            donors = outcome[np.isfinite(outcome).all(axis=1)]
            path = donors.mean(axis=0)
            centred = donors - path - donors.mean(axis=1, keepdims=True) + path.mean()
            vectors = np.linalg.eigh(centred.T @ centred)[1][:, -self.rank :]
            design = np.column_stack([np.ones(len(path)), vectors])
            seen = np.isfinite(outcome)[:, :, None] * design
            loadings = np.linalg.pinv(seen) @ np.nan_to_num(outcome - path)[:, :, None]
            return path + loadings[:, :, 0] @ design.T

    return Factors(**options)
