"""What the two launch files share."""

from collections.abc import Iterable, Mapping
from typing import Any

from launch.actions import DeclareLaunchArgument, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from drsmpc_ros.problem.settings import CONTROLLER_OPTIONS

# Launch arguments, as name: (default, description).
Arguments = Mapping[str, tuple[str | None, str]]

COMMON: Arguments = {
    "namespace": ("", "Namespace of the nodes and their topics."),
    "record": ("", "Record a bag into this new folder."),
    **{
        name: ("", f"Overrides the problem file: {', '.join(options)}.")
        for name, options in CONTROLLER_OPTIONS.items()
    },
}


def declare(arguments: Arguments) -> list[Any]:
    return [
        DeclareLaunchArgument(name, default_value=default, description=description)
        for name, (default, description) in arguments.items()
    ]


def given(context: Any, names: Iterable[str]) -> dict[str, str]:
    """Those of the named arguments that are not empty."""
    return {name: value for name in names if (value := context.launch_configurations[name])}


def is_true(context: Any, name: str) -> bool:
    return IfCondition(LaunchConfiguration(name)).evaluate(context)


def node(
    context: Any,
    executable: str,
    parameters: Mapping[str, str],
    files: Iterable[str] = (),
    **options: Any,
) -> Any:
    """One of our nodes, whose end ends the launch. Parameters go as text, which the nodes read."""
    as_text = {name: ParameterValue(value, value_type=str) for name, value in parameters.items()}
    return Node(
        package="drsmpc_ros",
        executable=executable,
        namespace=context.launch_configurations["namespace"] or None,
        parameters=[*files, *([as_text] if as_text else [])],
        output="screen",
        on_exit=lambda _, context: None if context.is_shutdown else Shutdown(reason=executable),
        **options,
    )


def recorder(context: Any, **options: Any) -> list[Any]:
    """The recorder, if a bag was asked for."""
    bag = context.launch_configurations["record"]
    return [node(context, "recorder", {"bag": bag}, **options)] if bag else []
