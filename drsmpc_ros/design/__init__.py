"""What is worked out once, before the first tick: from a `Problem` to an immutable `Design`."""
