# The keys that every_key.yaml cannot hold beside its own.
format: 1
dt: 1
horizon: 12
model:
  inputs: [valve]
  outputs: [level]
  disturbances: [rain]
  joints: [float]
  transfer: [[{num: [2], den: [5, 1], delay: 1.5}, {num: 1, den: [3, 1]}]]
sensors: {level: 0.01}
noise: {bias: {std: 0.1, drift: 0.001}}
cost: {outputs: 1, R: 0.1}
constraints: [{input_change: valve, min: -1, max: 1, risk: 0.1}]
reference: [1]
simulation: {x0: {level: 0.2}, schedule: schedule.csv}
