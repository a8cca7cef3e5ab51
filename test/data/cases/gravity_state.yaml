# Gravity carried as a constant state, as legged-robot models do.
dt: 0.02
horizon: 15
model:
  states: [height, speed, gravity]
  inputs: [force]
  discretization: zoh
  A:
  - [0, 1, 0]
  - [0, 0, 1]
  - [0, 0, 0]
  B: [0, 0.08333333333333333, 0]
noise:
  E: [0, 0.08333333333333333, 0]
  std: 1
cost:
  Q: [400, 10, 0]
  R: 0.001
constraints:
- {input: force, min: 0, max: 300, risk: 0.05}
reference: {height: 0.3}
simulation:
  x0: [0.2, 0, -9.81]
  steps: 300
