# Matrices in files of their own, and a bias that enters by a matrix.
format: 1
dt: 0.1
horizon: 8
model: {file: plant.npz, outputs: [level]}
noise: {std: 0.01, bias: {std: 0.1, drift: 0.01, E: [0, 1]}}
cost: {Q: weights.csv, R: 1}
reference: {level: 2}
