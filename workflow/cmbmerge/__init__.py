"""Test whether CMB data sets agree, and merge them into one map (Tegmark 1999)."""
