"""All that is worked out before the first tick. `design.assemble` puts it together."""
