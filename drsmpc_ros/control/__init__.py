"""What runs at each tick. Start reading at `controller.Controller.step`."""
