"""Would the monitor have caught the plant's past failures, and at what cost in needless events?

`log` reads the failures, `plan` says which rows are fitted, `tally` compares announcements with the
log, and `outcome` and `page` show what came of it.
"""

from shelljax.backtesting.arrays import backtest
from shelljax.backtesting.outcome import Backtest

__all__ = ["Backtest", "backtest"]
