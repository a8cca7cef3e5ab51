# A wheeled base linearised at rest by finite differences, which left one stray entry. It stands 1 mm to the side.
dt: 0.1
horizon: 10
model:
  states: [x, y, heading]
  A: [[1, 0, 0], [0, 1, 1.0e-12], [0, 0, 1]]
  B: [[0.1, 0], [0, 0], [0, 0.1]]
noise: {std: [0.01, 0, 0.01]}
cost: {Q: [1, 0, 1], R: 1}
simulation: {x0: [0, 0.001, 0], steps: 50}
