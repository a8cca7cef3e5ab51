"""The library and the command line for pip. The nodes are built by colcon, from CMakeLists.txt."""

from setuptools import find_packages, setup

SHIPPED = {f"drsmpc_ros.share.{folder}": folder for folder in ("config", "msg")}

setup(packages=[*find_packages(include=["drsmpc_ros*"]), *SHIPPED], package_dir=SHIPPED)
