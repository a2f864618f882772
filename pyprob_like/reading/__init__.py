"""Observations from files and data frames, as people save them.

`files` tells the formats apart. Binary ones go to `arrays`, and text to `delimited`, which finds the table in it.
`tables` turns a table's cells into numbers, and `names` matches its columns to the simulator. Whatever is ambiguous is
refused, because data that are misread give a wrong posterior with no other sign. `simulations` reads
stored simulations with the same parts.
"""

from pyprob_like.reading.files import is_source, read_observations

__all__ = ["is_source", "read_observations"]
