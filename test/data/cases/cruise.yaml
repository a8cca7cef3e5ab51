# Hold 25 m/s, but keep 6 m + 1.2 s behind the car ahead, which drives 20 m/s and later pulls away at 30.
dt: 0.1
horizon: 50
model:
  states: [gap, speed, acceleration]
  inputs: [demand]
  disturbances: [lead]
  discretization: zoh
  A: [[0, -1, 0], [0, 0, 1], [0, 0, -2]]
  B: [0, 0, 2]
  Bd: [1, 0, 0]
operating_point: {state: [40, 20, 0], disturbance: [20]}
noise: {std: [0.2, 0.1, 0]}
cost: {Q: {speed: 1}, R: 1}
constraints: [{state: [1, -1.2, 0], min: 6, risk: 0.05, name: distance}]
saturation: {min: -3.5, max: 2}
reference: {speed: 25}
simulation:
  x0: [80, 20, 0]
  schedule: {time: [0, 30, 35, 60], lead: [20, 20, 30, 30]}
