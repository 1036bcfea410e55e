"""`hospitals` as the dense implementations take them: split by the product's draw, and coded."""

import numpy as np
import pandas as pd

from distsi_flower.site.split import shuffled


def held_out(tables, holdout=0.25, holdout_sites=(), cluster=None, **_):
    masks = {}
    for site, table in tables.items():
        units = pd.factorize(table[cluster] if cluster else table.index)[0]
        count = round(holdout * (units.max() + 1))
        drawn = shuffled(f"0:{count}:{site}", units.max() + 1)[:count]
        masks[site] = np.isin(units, drawn) | (site in holdout_sites)
    return masks


def coded(tables):
    return {
        site: pd.get_dummies(table, prefix_sep="=", dtype=float).drop(columns="ward=north")
        for site, table in tables.items()
    }
