import pytest
import rclpy
from rclpy.signals import SignalHandlerOptions

from rig import Rig


@pytest.fixture(scope="session")
def ros():
    rclpy.init(args=[], signal_handler_options=SignalHandlerOptions.NO)
    yield
    rclpy.shutdown()


@pytest.fixture
def rig(ros, tmp_path):
    rig = Rig(tmp_path)
    yield rig
    rig.close()
