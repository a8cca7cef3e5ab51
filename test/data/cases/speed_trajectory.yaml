# A cart is asked for 0.5 m/s. Its position is not named, so it is free, though it has a small weight.
dt: 0.1
horizon: 10
model: {states: [p, v], A: [[1, 0.1], [0, 1]], B: [0.005, 0.1]}
noise: {std: 0.001}
cost: {Q: [0.01, 1], R: 1}
simulation:
  steps: 200
  schedule: {time: [0, 30], v: [0.5, 0.5]}
