"""The least that an rclpy node can do: answer each state with a command."""

import rclpy

from drsmpc_ros.msg import Command, State
from drsmpc_ros.nodes.topics import best_effort, reliable

if __name__ == "__main__":
    rclpy.init()
    node = rclpy.create_node("echo")
    commands, answer = node.create_publisher(Command, "command", reliable(10)), Command(u=[0.0])

    def echo(state: State) -> None:
        answer.header = state.header
        commands.publish(answer)

    node.create_subscription(State, "state", echo, best_effort(1))
    rclpy.spin(node)
