# What scripts/run solves: the paper's Poisson problem through the first four stages, so that TensorBoard shows the
# losses and their weights moving. configs/poisson.yaml names no steps, and is far faster.
data:
  class_path: Poisson
model:
  weighting: GradientNorm
  adam: {steps: 500}
  lbfgs: {steps: 200}
  gauss_newton: {steps: 12}
  patches: {steps: 10}
  tolerance: 1e-9
