"""What runs at each message: the gate, the supervisor, and health. No ROS."""
