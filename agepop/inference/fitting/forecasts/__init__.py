"""Forecasts from a fit, with bands for the model's values and for new observations."""

from agepop.inference.fitting.forecasts.result import Forecast
