"""A robust Gaussian process on irregular measurements of CO₂ at Mauna Loa, from 1958 to 1964.

The record has real gaps. The outliers are added here, so that the error can be measured.
"""

import jax
import numpy as np
from statsmodels.datasets import co2

import gbfilter as gb

if __name__ == "__main__":
    key, rng = jax.random.key(0), np.random.default_rng(0)
    record = co2.load_pandas().data["co2"][:"1964"].dropna()
    clean = record.to_numpy() - record.mean()
    y = clean + 20 * rng.normal(size=len(clean)) * (rng.random(len(clean)) < 0.05)
    for divergence in ("kl", "robust"):
        params = gb.MAP(gb.Filter(gb.models.matern, divergence=divergence)).run(
            key, y, record.index
        )
        flt = gb.Filter(gb.models.matern, divergence=divergence, params=params)
        error = np.abs(flt.smooth(key, y, record.index).mean["signal"] - clean).mean()
        print(f"{divergence}: noise {params['noise']:.2f} ppm, mean error {error:.2f} ppm")
