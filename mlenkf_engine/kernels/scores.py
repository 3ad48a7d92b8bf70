"""The channels of an array of scores (..., CHANNELS, m), in which a filter says how it met each of m readings."""

CHANNELS = 4
PREDICTION = 0  # its mean
VARIANCE = 1  # of the prediction, with the reading's own error
REJECTED = 2  # 1 for an outlier, else 0
LOG_LIKELIHOOD = 3  # its term in the sum; 0 if it was not used

IMPOSSIBLE = -1e4  # the term of a row that no particle could have given; any replica that has one outweighs it
