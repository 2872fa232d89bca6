"""The reduced model of a test with measured inputs: linear modes under nonlinear feedback."""
