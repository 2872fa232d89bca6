"""The functions of `foliations.plot`."""
