# A 2 kg cart on a rail, driven through an amplifier that answers two ticks late.
# It shows delay, a limit on the change of the input, saturation and a partial reference.
name: cart
dt: 0.05
horizon: 20
model:
  states: [position, velocity]
  inputs: [force]
  discretization: zoh
  input_delay: 2
  A: [[0, 1], [0, -0.25]]
  B: [0, 0.5]
noise:
  E: [0, 0.5]  # a disturbing force, held over each tick
  std: 0.4
cost:
  Q: [40, 4]
  R: 0.5
constraints:
  - {state: position, min: -0.2, max: 1.2, risk: 0.05}
  - {state: velocity, min: -0.6, max: 0.6, risk: 0.1}
  - {input: force, min: -4, max: 4, risk: 0.05}
  - {input_change: force, min: -1, max: 1, risk: 0.1}
saturation: {min: -5, max: 5}
reference: {position: 1}
simulation:
  noise: laplace
  steps: 200
