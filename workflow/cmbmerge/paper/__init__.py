"""The figures of Tegmark (1999): `measuring` makes the numbers and `drawing` shows them."""
