"""From readings and their expected values to the residuals that the control charts watch.

`scaling` standardizes each channel, and `whitening` removes the correlations between them.
`screening` applies both to new rows, and `fitting` learns the correlations from held-out ones.
"""

from shelljax.model.residuals.fitting import HeldOut, fit
from shelljax.model.residuals.screening import Residuals, apply
from shelljax.model.residuals.whitening import Whitening, factors

__all__ = ["HeldOut", "Residuals", "Whitening", "apply", "factors", "fit"]
