data:
  class_path: hspinn_lightning.PDE
  init_args:
    # Each coordinate's interval, as in {x: [0, 2*pi], t: [0, 1]}. `t` is time, the others are space.
    # Required.
    domain:
      x:
      - 0
      - 1
      y:
      - 0
      - 1
    # A list of `left = right`, such as `u_t + u*u_x = nu*u_xx`. Required.
    equations:
    - -laplace(u) = 5*pi^2*sin(pi*x)*sin(2*pi*y)
    # A list of `EQUATION on PLACE`, such as `u = 0 on boundary`, `u_n = 1 on x = 0` or `u = sin(x) on t =
    # 0`, and of `periodic in x`.
    conditions:
    - u = 0 on boundary
    # The names of the unknown functions. If left out, [u]. One of fewer coordinates is written with them,
    # as in [T, s(t)].
    fields: null
    # Names for numbers and expressions, as in {nu: 0.01/pi}.
    define: null
    # Names for a disk([cx, cy], r), rectangle([x0, y0], [x1, y1]), polygon([x, y], ...), ellipse([cx,
    # cy], [a, b]), ball([cx, cy, ...], r), cuboid([x0, y0, z0], [x1, y1, z1]), cylinder([x0, y0, z0],
    # [x1, y1, z1], r), or a Gmsh or STL file, as in {file: part.msh, scale: 1}.
    shapes: null
    # Shapes joined with -, | and &, such as `box - hole`. If left out, the domain's box.
    region: null
    # Constants to be fitted, each with a first guess, as in {alpha: 1}, or with bounds, as in {c: {guess:
    # 1, min: 0}}. Functions too, as in {a(x, y): 1} or {k(T): 40}.
    unknowns: null
    # A table file of measurements to be fitted: the coordinates, and any of the fields.
    observations: null
    # Intervals of constants, as in {nu: [0.01, 0.1]}. One network solves the whole family.
    parameters: null
    # The solution, as in {u: sin(pi*x)}. It serves to report errors, never to train.
    exact:
      u: sin(pi*x)*sin(2*pi*y)
    # A table file of the solution, used like `exact`.
    reference: null
    # Where the residuals are evaluated. The solver chooses what is left out.
    sampling:
      # uniform, latin (hypercube), sobol, or residual (more points where the residual is large).
      method: null
      # Points a step for the equations.
      interior: null
      # Points a step, shared among the boundary conditions that are loss terms.
      boundary: null
      # Points a step for the initial conditions.
      initial: null
    # Functions that are read from table files, as in {k(T): steel.csv} or {k(T): {file: steel.csv,
    # interpolation: linear}}.
    tables: null
    # cartesian, cylindrical (any of r, theta, z) or spherical (any of r, theta, phi). If left out,
    # cartesian.
    coordinates: null
    # Names for numbers to be reported, as in {mean: integral(u)/integral(1)}.
    quantities:
      energy: integral(u^2)
model:
  # hard builds the Dirichlet and periodic conditions in. soft is the conventional PINN, in which every
  # condition is a loss term.
  constraints: hard
  # hard builds the initial conditions in too.
  initial: soft
  # float64 or float32.
  dtype: float64
  # Stop once the relative residual on fresh points is below this. It trades time for digits.
  tolerance: 0.0001
  # The built-in network's settings, or a module of your own from (points, inputs) to (points, fields).
  network:
    # Units in each hidden layer. If left out, Gauss-Newton starts narrow and widens when it stalls.
    width: null
    # Hidden layers.
    depth: null
    # tanh suits steep solutions and sin oscillating ones; mixed gives half the units to each.
    activation: null
    # A factor on the first layer's initial weights. Raise it for many oscillations.
    input_scale: null
    # The number of random frequencies that are added to the inputs.
    fourier_features: 0
    # Their standard deviation, in radians over half the domain.
    fourier_scale: 3.0
  # Speeds at which periodic features travel, as in {x: 30}. Ignored when soft.
  frame: null
  # Your own, for some fields, as in {u: 1}. It must satisfy the Dirichlet conditions.
  lifting: null
  # polynomial, tanh, or your own, as in {u: x*(1 - x)}. It vanishes on the Dirichlet boundary.
  mask: polynomial
  # The rule that weighs the loss terms under Adam. If left out, GradientNorm.
  weighting: null
  # The weight of the paper's term ‖mask × network‖². It pulls u toward the lifting, which is harmless
  # only if the lifting is the solution.
  regulariser: 0.0
  # The first stage, in which the weights of the terms adapt.
  adam:
    # If any stage is given steps, just those run. If none is, the solver chooses.
    steps: null
    # The learning rate.
    lr: 0.001
  # The second stage, on one fixed batch.
  lbfgs:
    # Iterations, each with a strong-Wolfe line search.
    steps: null
    # The number of curvature pairs that are kept.
    history: 100
    # Draw a new batch after this many steps. If left out, never.
    refresh: null
  # The third stage, which buys the digits on a small network.
  gauss_newton:
    # Jacobians, each on fresh points.
    steps: null
  # The fourth stage: a small network on each cell of a tree, and in each window of time.
  patches:
    # Gauss-Newton steps, over all refinements and windows.
    steps: null
  # Stop once every field's estimated error is below this share of the field's range.
  accuracy: null
  # false leaves out the estimate of the error, and the verdict to the residuals.
  estimate: true
# The seed of the first weights and of the points.
seed_everything: 0
trainer:
  # Supports passing different accelerator types ("cpu", "gpu", "tpu", "hpu", "mps", "auto") as well as
  # custom accelerator instances.
  accelerator: auto
  # Supports different training strategies with aliases as well custom strategies.
  strategy: auto
  # The devices to use.
  devices: auto
  # Number of GPU nodes for distributed training.
  num_nodes: 1
  # Double precision (64, '64' or '64-true'), full precision (32, '32' or '32-true'), 16bit mixed
  # precision (16, '16', '16-mixed') or bfloat16 mixed precision ('bf16', 'bf16-mixed').
  precision: null
  # Logger (or iterable collection of loggers) for experiment tracking.
  logger: null
  # Add a callback or list of callbacks.
  callbacks: null
  # Runs n if set to n (int) else 1 if set to True batch(es) of train, val and test to find any bugs
  # (ie: a sort of unit test).
  fast_dev_run: false
  # Stop training once this number of epochs is reached.
  max_epochs: -1
  # Force training for at least these many epochs.
  min_epochs: null
  # Stop training after this number of steps.
  max_steps: -1
  # Force training for at least these number of steps.
  min_steps: null
  # Stop training after this amount of time has passed.
  max_time: null
  # How much of training dataset to check (float = fraction, int = num_batches).
  limit_train_batches: null
  # How much of validation dataset to check (float = fraction, int = num_batches).
  limit_val_batches: null
  # How much of test dataset to check (float = fraction, int = num_batches).
  limit_test_batches: null
  # How much of prediction dataset to check (float = fraction, int = num_batches).
  limit_predict_batches: null
  # Overfit a fraction of training/validation data (float) or a set number of batches (int).
  overfit_batches: 0.0
  # How often to check the validation set.
  val_check_interval: null
  # Perform a validation loop after every `N` training epochs.
  check_val_every_n_epoch: 1
  # Sanity check runs n validation batches before starting the training routine.
  num_sanity_val_steps: null
  # How often to log within steps.
  log_every_n_steps: null
  # If True, enable checkpointing.
  enable_checkpointing: null
  # Whether to enable to progress bar by default.
  enable_progress_bar: false
  # Whether to enable model summarization by default.
  enable_model_summary: false
  # Accumulates gradients over k batches before stepping the optimizer.
  accumulate_grad_batches: 1
  # The value at which to clip gradients.
  gradient_clip_val: null
  # The gradient clipping algorithm to use.
  gradient_clip_algorithm: null
  # If True, sets whether PyTorch operations must use deterministic algorithms.
  deterministic: null
  # The value (True or False) to set torch.backends.cudnn.benchmark to.
  benchmark: null
  # Whether to use :func:`torch.inference_mode` or :func:`torch.no_grad` during evaluation
  # (validate/test/predict).
  inference_mode: true
  # Whether to wrap the DataLoader's sampler with :class:`torch.utils.data.DistributedSampler`.
  use_distributed_sampler: true
  # To profile individual steps during training and assist in identifying bottlenecks.
  profiler: null
  # Enable anomaly detection for the autograd engine.
  detect_anomaly: false
  # Whether to run in "barebones mode", where all features that may impact raw speed are disabled.
  barebones: false
  # Plugins allow modification of core behavior like ddp and amp, and enable custom lightning plugins.
  plugins: null
  # Synchronize batch norm layers between process groups/whole world.
  sync_batchnorm: false
  # Set to a positive integer to reload dataloaders every n epochs.
  reload_dataloaders_every_n_epochs: 0
  # Default path for logs and weights when no logger/ckpt_callback passed.
  default_root_dir: finished
  # Whether to log hyperparameters at the start of a run.
  enable_autolog_hparams: true
  # The name of the model being uploaded to Model hub.
  model_registry: null
# A checkpoint, or a run's folder. Its problem and settings serve where none are given.
ckpt_path: null
