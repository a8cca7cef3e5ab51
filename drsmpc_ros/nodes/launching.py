"""What the launch files share."""

import json
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from launch.actions import DeclareLaunchArgument, Shutdown
from launch.conditions import IfCondition
from launch.substitutions import LaunchConfiguration
from launch_ros.actions import Node

from drsmpc_ros.errors import DrsmpcError
from drsmpc_ros.nodes import LAUNCH_FLAG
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


def existing_file(context: Any, name: str) -> list[Path]:
    """The file that an argument names, if any. Of a missing one launch_ros would only warn."""
    paths = [Path(value).expanduser() for value in given(context, [name]).values()]
    for path in paths:
        if not path.is_file():
            raise DrsmpcError(f"{name}: {path.absolute()} is not a file. Check the path.")
    return paths


def node(
    context: Any,
    executable: str,
    parameters: Mapping[str, str | bool],
    files: Iterable[Path] = (),
    **options: Any,
) -> Any:
    """One of our nodes, whose end ends the launch. ``parameters`` win over ``files``."""
    return Node(
        package="drsmpc_ros",
        executable=executable,
        namespace=context.launch_configurations["namespace"] or None,
        arguments=[LAUNCH_FLAG, json.dumps(parameters)],
        parameters=list(files),
        output="screen",
        on_exit=lambda _, context: None if context.is_shutdown else Shutdown(reason=executable),
        **options,
    )


def recorder(context: Any, **options: Any) -> list[Any]:
    """The recorder, if a bag was asked for."""
    bag = context.launch_configurations["record"]
    return [node(context, "recorder", {"bag": bag}, **options)] if bag else []
