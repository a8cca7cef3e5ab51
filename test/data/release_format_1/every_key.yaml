# Two made-up tanks in a row, with water at 20 °C. It is here to be read, not to be controlled.
name: tanks
dt: 0.5
horizon: 10
model:
  inputs: [pump, valve]
  outputs: [level, flow]
  disturbances: [rain]
  discretization: zoh
  input_delay: [1, 2.4]
  A: [[-0.5, 0], [0.5, -1]]
  B: [[1, 0], [0, -1]]
  Bd: [0, 0.1]
  C: [[1, 0], [0, 2]]
  D: [[0, 0], [0.5, 0]]
sensors:
  x2: 0.2
  level: {std: 0.01, resolution: 0.5, every: 4}
  flow: {std: 0.3, optional: true}
noise:
  bias: {std: [1, 2], drift: 0.1}
cost:
  outputs: {level: 3}
  input_change: 0.5
gain: fit
saturation: {min: [0, 1], max: [100, 1], change: [5, null]}
constraints:
  - {output: level, max: 12, risk: 0.05}
operating_point:
  input: [20, 1]
  output: {level: 10}
  disturbance: 3
reference: {level: 11.5}
simulation:
  bias: [0.5, 0]
  drop_rate: 10%
  schedule:
    time: [0, 1, 1, 2]
    level: [10, 10, 11, 12]
    rain: [3, 3, 3, 5]
