"""Observed budgets of one column: ARM's analyses, CAM's forcing files and the DEPHY format.

`arm` and `dephy` read a file into a `Sounding`. `budgets` and `sunlight` check it, and `samples`
turns it into samples of the aquaplanet task. `campaigns` joins six of them into a dataset.
"""
