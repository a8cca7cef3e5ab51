"""The simulated plant, its noise laws, the closed loop and Monte Carlo. No ROS."""
