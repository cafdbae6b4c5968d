"""From readings and their expected values to the residuals that the control charts watch.

`scaling` standardizes each channel, `whitening` removes the correlations between them, and
`fitting` learns those from held-out rows.
"""

from shelljax.model.residuals.fitting import HeldOut, fit
from shelljax.model.residuals.whitening import Residuals, Whitening, apply, factors

__all__ = ["HeldOut", "Residuals", "Whitening", "apply", "factors", "fit"]
