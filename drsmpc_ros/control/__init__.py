"""What runs at each tick. Start reading at `tick.tick`."""
