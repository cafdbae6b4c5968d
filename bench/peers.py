"""The usual detectors. Each fits standardized rows, and returns a function that scores new ones."""

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import softmax
from sklearn.covariance import LedoitWolf
from sklearn.decomposition import PCA
from sklearn.ensemble import IsolationForest
from sklearn.neighbors import LocalOutlierFactor, NearestNeighbors


def pca_q(history):
    pca = PCA(0.9, svd_solver="full").fit(history)
    return lambda rows: np.sum((rows - pca.inverse_transform(pca.transform(rows))) ** 2, axis=1)


def mahalanobis(history):
    fitted = LedoitWolf().fit(history)
    return lambda rows: np.sum(
        (rows - fitted.location_) @ fitted.precision_ * (rows - fitted.location_), axis=1
    )


def isolation_forest(history):
    forest = IsolationForest(random_state=0).fit(history)
    return lambda rows: -forest.score_samples(rows)


def five_nearest(history):
    index = NearestNeighbors(n_neighbors=5).fit(history)
    return lambda rows: index.kneighbors(rows)[0].mean(axis=1)


def local_outlier_factor(history):
    fitted = LocalOutlierFactor(novelty=True).fit(history)
    return lambda rows: -fitted.score_samples(rows)


def kernel_regression(history):
    """Auto-associative kernel regression, with bandwidth and scales from held-out blocks."""

    def residuals(rows, memory, bandwidth):
        parts = np.array_split(rows, -(-len(rows) // 2000))
        weights = (
            softmax(-cdist(part, memory, "sqeuclidean") / (2 * bandwidth**2), axis=1)
            for part in parts
        )
        return rows - np.concatenate([w @ memory for w in weights])

    held = np.arange(len(history)) * 20 // len(history) % 4 == 0
    tried = {h: residuals(history[held], history[~held], h) for h in 2.0 ** np.arange(-4, 4)}
    best = min(tried, key=lambda h: np.mean(tried[h] ** 2))
    scale = np.maximum(tried[best].std(axis=0), 1e-3)
    return lambda rows: np.sum((residuals(rows, history, best) / scale) ** 2, axis=1)


PEERS = {
    "PCA Q": pca_q,
    "Mahalanobis": mahalanobis,
    "Isolation forest": isolation_forest,
    "5-NN": five_nearest,
    "LOF": local_outlier_factor,
    "AAKR": kernel_regression,
}
