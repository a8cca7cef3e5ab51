"""Checks, statistics, bags, noise identification, figures and the report. No ROS."""
