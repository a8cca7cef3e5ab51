# A car at 15 m/s keeps its lane through an S-bend, and is then asked to move over, twice. The
# model is the linear bicycle in errors from the lane's centre line: 1500 kg, 2500 kg m², axles
# 1.2 m ahead of and 1.5 m behind the centre of mass, and 90 and 105 kN/rad of cornering stiffness.
# It shows outputs, a forecast, a trajectory, a delay of 2.4 ticks and a limit on the steering rate.
name: lane
dt: 0.1
horizon: 25
model:
  states: [offset, heading, side_speed, yaw_rate]  # m and rad from the lane; m/s; rad/s
  inputs: [steering]                               # rad, at the wheels
  disturbances: [curvature]                        # 1/m, from the map
  outputs: [centre, nose]                          # m from the centre line; the nose is 2 m ahead
  discretization: zoh
  input_delay: 2.4
  A:
    - [0, 15, 1, 0]
    - [0, 0, 0, 1]
    - [0, 0, -8.6667, -12.8]
    - [0, 0, 1.32, -9.756]
  B: [0, 0, 60, 43.2]
  Bd: [0, -15, 0, 0]
  C: [[1, 0, 0, 0], [1, 2, 0, 0]]
sensors: {centre: 0.02, heading: 0.003, yaw_rate: 0.005}  # a lane camera and a gyro
noise:
  E: [[0, 0], [0, 0], [1, 0], [0, 1]]  # gusts and ruts, as accelerations in m/s² and rad/s²
  std: [0.3, 0.05]
  bias: {std: 0.001, drift: 0.0001}    # a steering offset
cost:
  outputs: [1, 0]
  input_change: 500
constraints:
  - {output: nose, min: -0.85, max: 0.85, risk: 0.01}  # a car 1.8 m wide in a lane of 3.5 m
saturation: {min: -0.3, max: 0.3, change: 0.015}
reference: {centre: 0}
simulation:
  noise: laplace
  schedule:
    time:      [0, 2, 4,    7,    11,    13,    15, 16, 18,  21,  25,   28,   30, 33]
    curvature: [0, 0, 0.01, 0.01, -0.01, -0.01, 0,  0,  0,   0,   0,    0,    0,  0]
    centre:    [0, 0, 0,    0,    0,     0,     0,  0,  0.4, 0.4, -0.8, -0.8, 0,  0]
