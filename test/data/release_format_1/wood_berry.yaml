# A column that parts methanol from water, known only by its transfer functions. The model is from
# Wood and Berry, Chemical Engineering Science 28 (1973), with its minutes turned into seconds. The
# noise, bounds and weights are ours. Flows (lb/min) and compositions (%) are changes from rest.
name: wood_berry
dt: 60
horizon: 30
model:
  inputs: [reflux, steam]
  outputs: [top, bottom]
  transfer:
    - [{num: [12.8], den: [1002, 1], delay: 60}, {num: [-18.9], den: [1260, 1], delay: 180}]
    - [{num: [6.6], den: [654, 1], delay: 420}, {num: [-19.4], den: [864, 1], delay: 180}]
sensors: {top: 0.02, bottom: 0.02}
noise:
  bias: {std: 0.01, drift: 0.00005}  # an error in each flow
cost:
  outputs: [1, 1]
  input_change: 20
constraints:
  - {output: top, max: 1.25, risk: 0.05}
  - {output: bottom, min: -0.6, max: 0.6, risk: 0.05}
saturation: {min: -0.5, max: 0.5}
reference: {top: 1, bottom: 0}
simulation:
  steps: 150
