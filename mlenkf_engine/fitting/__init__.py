"""Estimates parameters by maximum likelihood, with whichever filter it is given. Start at `fit.fit_by`.

space, trials   the coordinates of the search, and the cost of a point in them: minus its `likelihood`
scoring         the descent to the nearest optimum, and `starts` the search for a better one
newton          the descent for particles, and for parameters that each series has for itself
curvature       standard errors and correlations, `intervals` those from the profile, `estimates` all as a result
cox_reid        the correction of a noise that series with parameters of their own share
rivals          a second optimum outside the intervals, sought at `mirrors` and at other `time_scales`
stand_in        whether an ensemble's Gaussian likelihood misleads; `notices` has the other warnings
"""
