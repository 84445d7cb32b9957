# The paper's forced Burgers equation.
data:
  class_path: Burgers
