"""From a log to a problem file. Start at `fit.fit`."""
