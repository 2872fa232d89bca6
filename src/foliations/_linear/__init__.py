"""The torus, its invariant bundles and the spectrum."""
