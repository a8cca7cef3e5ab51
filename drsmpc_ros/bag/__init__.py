"""Recordings and tables of data: reading and writing them. No ROS."""
