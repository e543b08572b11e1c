"""Figures of banks, features and results. They need Matplotlib, the ``plot`` extra."""

from .bank import plot_filters
from .features import plot_selection
from .results import plot_comparison, plot_evolution

__all__ = ["plot_comparison", "plot_evolution", "plot_filters", "plot_selection"]
