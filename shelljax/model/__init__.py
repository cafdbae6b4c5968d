"""The building blocks composed: the whole monitor, its bootstrap and its weights, all pure."""

from shelljax.model import bootstrap, learning, monitor, weights

__all__ = ["bootstrap", "learning", "monitor", "weights"]
