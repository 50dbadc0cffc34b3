"""Hide 70% of a full table and fill it in again: `python hidden_entries.py TABLE.csv`."""

import sys

import numpy as np
from sklearn.impute import KNNImputer

import lpa_jax as lpa


def errors(table, seed):
    """The root-mean-square error of each method on the hidden entries."""
    seen = np.random.default_rng(seed).random(table.shape) < 0.3
    masked, imputer = np.ma.array(table, mask=~seen), KNNImputer(keep_empty_features=True)
    mean, blanks = masked.mean(), masked.filled(np.nan)
    filled = {
        "fit": lpa.fit(lpa.Samples(lpa.arms.entries(*table.shape), np.flatnonzero(seen), table[seen])).matrix,
        "row and column means": masked.mean(1).filled(mean)[:, None] + masked.mean(0).filled(mean) - mean,
        "KNNImputer on rows": imputer.fit_transform(blanks - mean) + mean,
        "KNNImputer on columns": imputer.fit_transform(blanks.T - mean).T + mean,
    }
    return {name: np.sqrt(np.mean((np.asarray(m) - table)[~seen] ** 2)) for name, m in filled.items()}


if __name__ == "__main__":
    table = lpa.io.read_table(sys.argv[1], blanks=False).values
    runs = [errors(table, seed) for seed in range(100, 110)]
    for name in runs[0]:
        values = [run[name] for run in runs]
        print(f"{name}: {np.mean(values):.1f} ± {np.std(values, ddof=1):.1f} over {len(runs)} masks")
