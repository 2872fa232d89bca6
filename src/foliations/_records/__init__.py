"""From raw signals to clean runs. Signals are (channels, time) here, and frequencies are in radians a sample."""
