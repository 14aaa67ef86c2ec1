"""The level of each cluster."""

import numpy as np
import pandas as pd

from ...models._findings import Clusters
from .._bands import summarise
from .._posterior import Posterior
from .._views import need


def cluster_table(fit: Posterior, level: float = 0.95) -> pd.DataFrame:
    """For each cluster: its frailty, the probability that this is above 1, and its events."""
    need(fit, Clusters)
    if fit.causes:
        return pd.concat({cause: cluster_table(one, level) for cause, one in fit.causes.items()}, names=["cause"])
    frailty = fit.flat["frailty"]
    rows = fit.rows
    real = rows.weight > 0
    events = np.bincount(rows.cluster[real].astype(int), (rows.weight * rows.event)[real], frailty.shape[1])
    columns = {**summarise(frailty, level), "prob_above": np.mean(frailty > 1, axis=0), "events": events}
    return pd.DataFrame(columns, pd.Index(fit.labels.clusters, name="cluster"))
