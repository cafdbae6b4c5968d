"""One offline HTML page about what a `Monitor` or a `Fleet` found."""

from shelljax.report.report import Report

__all__ = ["Report"]
