# The TCLab kit: two heaters, and a sensor on each that lags behind it. The model is that of the
# tclab package. It shows sensors on some of the states, and a bias for all that the model misses.
name: heater_kit
dt: 5
horizon: 30
model:
  states: [H1, H2, T1, T2]  # °C: the heaters, and their sensors
  inputs: [Q1, Q2]          # % of full power
  discretization: zoh
  A:
    - [-0.06, 0.01, 0, 0]
    - [0.01, -0.06, 0, 0]
    - [0.00714286, 0, -0.00714286, 0]
    - [0, 0.00714286, 0, -0.00714286]
  B: [[0.034965, 0], [0, 0.0174825], [0, 0], [0, 0]]
operating_point: {state: [21, 21, 21, 21], input: [0, 0]}
sensors: {T1: 0.11, T2: 0.11}
noise:
  std: 0.01
  bias: {std: 10, drift: 0.05}
cost:
  Q: [0, 0, 1, 1]
  R: 0.01
constraints:
  - {state: T1, max: 51, risk: 0.05}
saturation: {min: 0, max: 100}
reference: {T1: 50, T2: 35}
simulation: {steps: 300, noise: laplace}
