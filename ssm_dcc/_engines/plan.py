"""A plan tells a kernel which step functions to run at each row, and where their numbers are.

It is an integer array (row, role, field). The fields of a role that the row lacks are zero.
"""

# The roles, in the order in which they run.
TRANSITION, SUBSTEP, EMISSION = range(3)

VALUE = 0
"""The address of the step's machine code, or else the step's number."""
DERIVATIVES = 1
"""For the guided filters: that of the step with its Jacobians, or its gradient and its Hessian."""
PREDICTORS = 2
"""For the guided filters: that of PY's linear predictors, with their Jacobian."""
FIXED = 3
N_FIXED = 4
"""Where the constants that all rows share start in the table, and how many there are."""
VARYING = 5
N_VARYING = 6
"""The same for this row's constants."""
REPEATS = 7
"""How often the step runs: once, or once for each Euler step."""
IS_FIRST = 8
"""Whether a series starts here."""
NORMALS = 9
UNIFORMS = 10
SHARED = 11
"""How many rows of noise the step reads: normals, uniforms, and functions of those alone."""
STRIDE = 12
"""How far each Euler step moves the place of the row's constants, if it reads the time."""
N_FIELDS = 13
