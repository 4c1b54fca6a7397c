"""How well the draws keep the history's correlations."""

from itertools import islice
from math import ceil

import numpy as np
import pandas as pd

from cosim.arrays import Floats
from cosim.sampling.series import SeriesSampler

_MOST_SERIES = 30
_SAMPLED_DAYS = 350


def rank_correlations(sampler: SeriesSampler, seed: int, importance: Floats) -> pd.DataFrame:
    """Spearman's correlation of active power between the most important series, over all hours."""
    history = sampler.history
    chosen = np.sort(np.argsort(-importance, kind="stable")[:_MOST_SERIES])
    chosen = chosen[importance[chosen] > 0]
    draws = islice(sampler.samples(seed), ceil(_SAMPLED_DAYS / len(sampler.days)))
    sampled = np.concatenate([days[..., chosen] for days in draws])
    names = np.array(history.names)[chosen]
    table = {"series": np.repeat(names, len(names)), "other": np.tile(names, len(names))}
    for label, power in (("history", history.power[..., chosen]), ("sampled", sampled)):
        hourly = pd.DataFrame(np.concatenate(power.real))
        table[label] = hourly.rank().corr().to_numpy().ravel()
    return pd.DataFrame(table)
