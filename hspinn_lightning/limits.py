"""How large an input may be. Each limit lies far above ordinary use; docs/problems.md lists them."""

MAX_LENGTH = 10_000  # characters in one expression or line
MAX_NAME_LENGTH = 100  # characters in a name
MAX_NESTING = 32  # brackets, calls, signs and powers inside one another, as written
MAX_DEPTH = 64  # operations inside one another, with `define` and derivatives written out
MAX_SIZE = 20_000  # operations and operands in one expression, written out likewise
MAX_EFFORT = 20_000_000  # function calls of symbolic algebra for one expression
MAX_CASES = 16  # arguments of one `min` or `max`
MAX_EXPONENT = 1_000  # magnitude of a constant exponent on anything but a constant
MAX_DERIVATIVE_ORDER = 8
MAX_COORDINATES = 100  # entries of `domain`, and of `parameters`
MAX_REGION_TERMS = 200  # shapes named in `region`
MAX_MODES = 200
MAX_ENTRIES = 500  # entries of any other list or map of a problem

MAX_POINTS = 10_000_000  # collocation points in one step
MAX_TABLE_BYTES = 200_000_000
MAX_TABLE_ROWS = 5_000_000
MAX_FUNCTION_ROWS = 2_000_000  # values of one entry of `tables`
MAX_TABLE_ARGUMENTS = 3
MAX_UNPACKED_BYTES = 250_000_000  # of a workbook or an .npz file
MAX_WORKBOOK_CELLS = 20_000_000
MAX_SHEETS = 200
