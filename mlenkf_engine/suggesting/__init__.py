"""From a table, and as much of a job as there is, to a whole job. Start at `suggest.suggest`. No filter runs here.

columns      which columns are the times, the labels and the readings
readings     those as numbers, in a time unit that suits them
structure    without a model: a level, a trend and seasons, as `seasons` and `spectrum` find them in the readings
equations    with one: its noise, its prior, and starting values, which for an `epidemic` come from its curve
joining      that draft with what the user gave, and with a fit, smoothing and a forecast
"""
