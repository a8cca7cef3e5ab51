# Two inputs that push opposite ways.
dt: 0.2
horizon: 20
model:
  states: [position, speed]
  inputs: [gas, brake]
  discretization: zoh
  A:
  - [0, 1]
  - [0, -0.05]
  B:
  - [0, 0]
  - [1, 1]
noise:
  E: [0, 1]
  std: 0.03
cost:
  Q: [1, 0.1]
  R: 1
constraints:
- {state: speed, min: -1, max: 1, risk: 0.05}
- {input: gas, min: 0, max: 0.5, risk: 0.05}
- {input: brake, min: -1, max: 0, risk: 0.05}
saturation:
  min: [0, -1]
  max: [0.5, 0]
reference: {position: 20}
simulation: {steps: 300}
