"""The particle filter: an ensemble whose update weighs its members. Start at `filter.py`.

averages, collapse    how replicas are combined, and when too few members carry the answer
guide                 steers particles towards a sharp reading
surprises             finds the readings that may favour paths beyond all particles, by `likelihoods`
modes, crossings      search for those paths, as `../look_ahead.py` asks them to
twisting              steers particles along them
"""
