"""Offline design, the optimisation of one tick, and the decisions around it. No ROS."""
