# Two coupled heaters. The second should be almost off.
dt: 5
horizon: 30
model:
  states: [T1, T2]
  inputs: [Q1, Q2]
  discretization: zoh
  A:
  - [-0.009, 0.003]
  - [0.003, -0.009]
  B:
  - [0.005, 0]
  - [0, 0.00375]
operating_point:
  state: [20, 20]
  input: [0, 0]
noise: {std: 0.05}
cost: {Q: 1, R: 0.01}
constraints:
- {state: T1, max: 55, risk: 0.05}
- {input: Q1, min: 0, max: 100, risk: 0.05}
- {input: Q2, min: 0, max: 100, risk: 0.05}
saturation: {min: 0, max: 100}
reference: [51, 31]
simulation: {steps: 400}
