"""The controller alone, for a rig or another simulator."""

from launch import LaunchContext, LaunchDescription
from launch.actions import OpaqueFunction

from drsmpc_ros.nodes import launching

PARAMETERS = {
    "problem": ("", "Path of a problem file, or the name of a shipped one."),
    "state_type": ("", "state (the default), array or joint_state."),
    "command_type": ("", "command (the default) or array."),
    "disturbance_type": ("", "disturbance (the default) or array."),
    "joints": (
        "",
        "Where each sensor is in a joint state, such as [cart/position, cart/velocity].",
    ),
    "trigger": ("", "state (the default) or timer."),
    "state_timeout": ("", "Seconds without a state before the safe command. Default 5 dt."),
    "disturbance_timeout": ("", "Seconds without a disturbance before a warning. Default 5 dt."),
    "safe_command": ("", "The input to send when control stops, such as [0.5]. Default zero."),
    "autostart": ("", "false leaves the lifecycle to you."),
}
ARGUMENTS = {
    **PARAMETERS,
    "state_topic": ("state", "The topic to read states from."),
    "command_topic": ("command", "The topic to send commands to."),
    "trajectory_topic": ("trajectory", "The topic to read trajectories from."),
    "disturbance_topic": ("disturbance", "The topic to read measured disturbances from."),
    "use_sim_time": ("", "true follows /clock. Default false."),
    "params_file": ("", "A ROS parameter file for the controller. Arguments override it."),
    **launching.COMMON,
}


def nodes(context: LaunchContext) -> list:
    chosen = context.launch_configurations
    remappings = [
        (t, chosen[f"{t}_topic"]) for t in ("state", "command", "trajectory", "disturbance")
    ]
    parameters = launching.given(context, [*PARAMETERS, *launching.CONTROLLER_OPTIONS])
    if chosen["use_sim_time"]:
        parameters["use_sim_time"] = launching.is_true(context, "use_sim_time")
    files = launching.existing_file(context, "params_file")
    controller = launching.node(context, "controller", parameters, files, remappings=remappings)
    return [*launching.recorder(context, remappings=remappings), controller]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription([*launching.declare(ARGUMENTS), OpaqueFunction(function=nodes)])
