# The paper's Poisson problem: two Dirichlet and two Neumann edges.
data:
  class_path: Poisson
