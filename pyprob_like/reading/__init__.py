"""Observations from files and data frames, as people save them.

`files` tells the formats apart. Binary ones go to `arrays`, and text to `delimited`, which finds the table in it.
`tables` groups a table's rows, and `names` matches its columns to the simulator. `cells` reads numbers, `covariates`
the known inputs, and `dates` the times among those. Whatever is ambiguous is refused, because data that are misread
give a wrong posterior with no other sign. `simulations` reads stored simulations with the same parts.
"""

from pyprob_like.reading.files import is_source, read_observations

__all__ = ["is_source", "read_observations"]
