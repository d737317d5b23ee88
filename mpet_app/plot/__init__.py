"""Pictures from a run's folder. They need neither DOLFINx, nor MPI, nor a screen."""

from mpet_app.plot.curves import series
from mpet_app.plot.line import profile
from mpet_app.plot.pictures import default_figures, movie, picture, show
from mpet_app.plot.view import View

__all__ = ["View", "default_figures", "movie", "picture", "profile", "series", "show"]
