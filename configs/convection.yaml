# The paper's convection problem at speed 30, without the travelling frame.
data:
  class_path: Convection
