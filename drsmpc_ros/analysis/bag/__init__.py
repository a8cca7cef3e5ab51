"""Writing and reading rosbag2 files, through the rosbags library."""
