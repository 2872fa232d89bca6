"""All the modes in one foliation with a linear encoder: a polynomial map of the leading principal components."""
