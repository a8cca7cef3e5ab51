rosbag2_bagfile_information:
  compression_format: ''
  compression_mode: ''
  custom_data: null
  duration:
    nanoseconds: 5400643454
  files:
  - duration:
      nanoseconds: 5400643454
    message_count: 373
    path: bag_format_1.mcap
    starting_time:
      nanoseconds_since_epoch: 1797841025627996810
  message_count: 373
  relative_file_paths:
  - bag_format_1.mcap
  ros_distro: rosbags
  starting_time:
    nanoseconds_since_epoch: 1797841025627996810
  storage_identifier: mcap
  topics_with_message_count:
  - message_count: 1
    topic_metadata:
      name: /problem
      offered_qos_profiles: "- avoid_ros_namespace_conventions: false\n  deadline:
        {nsec: 0, sec: 0}\n  depth: 1\n  durability: 1\n  history: 1\n  lifespan:
        {nsec: 0, sec: 0}\n  liveliness: 1\n  liveliness_lease_duration: {nsec: 0,
        sec: 0}\n  reliability: 1"
      serialization_format: cdr
      type: std_msgs/msg/String
      type_description_hash: 
        RIHS01_df668c740482bbd48fb39d76a70dfd4bd59db1288021743503259e948f6b1a18
  - message_count: 0
    topic_metadata:
      name: /reference
      offered_qos_profiles: ''
      serialization_format: cdr
      type: drsmpc_ros/msg/State
      type_description_hash: 
        RIHS01_55ae5c07924b50169c8d3315fb964b3c2dbcec2c64eeeea5061921f57bf761a2
  - message_count: 1
    topic_metadata:
      name: /trajectory
      offered_qos_profiles: ''
      serialization_format: cdr
      type: trajectory_msgs/msg/JointTrajectory
      type_description_hash: 
        RIHS01_179b33eba59d676f6d967ac71fe35e7ca2f64b2f3928f4a018cec115e213796e
  - message_count: 6
    topic_metadata:
      name: /diagnostics
      offered_qos_profiles: ''
      serialization_format: cdr
      type: diagnostic_msgs/msg/DiagnosticArray
      type_description_hash: 
        RIHS01_5a8a36efb05fb25070fa0fb3810290c0e6cd4862b54a8fb975a1ee8dc55a333e
  - message_count: 60
    topic_metadata:
      name: /true_state
      offered_qos_profiles: ''
      serialization_format: cdr
      type: drsmpc_ros/msg/State
      type_description_hash: 
        RIHS01_55ae5c07924b50169c8d3315fb964b3c2dbcec2c64eeeea5061921f57bf761a2
  - message_count: 60
    topic_metadata:
      name: /disturbance
      offered_qos_profiles: ''
      serialization_format: cdr
      type: drsmpc_ros/msg/Disturbance
      type_description_hash: 
        RIHS01_1db3031135a394bdd41ea472965bde900152ddea3bc4149f10bb4c71f2f8b6b0
  - message_count: 60
    topic_metadata:
      name: /estimate
      offered_qos_profiles: ''
      serialization_format: cdr
      type: drsmpc_ros/msg/Estimate
      type_description_hash: 
        RIHS01_598e8b849f5658f5cb9e1e2d4a3a01b0be50ea93db22f9f4f45f6a71dbb0fe11
  - message_count: 60
    topic_metadata:
      name: /state
      offered_qos_profiles: ''
      serialization_format: cdr
      type: drsmpc_ros/msg/State
      type_description_hash: 
        RIHS01_55ae5c07924b50169c8d3315fb964b3c2dbcec2c64eeeea5061921f57bf761a2
  - message_count: 65
    topic_metadata:
      name: /command
      offered_qos_profiles: ''
      serialization_format: cdr
      type: drsmpc_ros/msg/Command
      type_description_hash: 
        RIHS01_4e967c98b5fd8ef5553ea8c191c6f399640abe75af2d98875d8caa2558ef1634
  - message_count: 60
    topic_metadata:
      name: /status
      offered_qos_profiles: ''
      serialization_format: cdr
      type: drsmpc_ros/msg/Status
      type_description_hash: 
        RIHS01_d86c4354b4e8f62c10cc61379c453a9dfe5bcd46ceb8104455b71bf93857b89e
  version: 8
