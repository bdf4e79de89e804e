"""A plan tells a kernel which step functions to run at each row, and where their numbers are.

It is an integer array (row, role, field).
"""

# The roles, in the order in which they run.
TRANSITION, SUBSTEP, EMISSION = range(3)

ADDRESS = 0
"""The address of the step's machine code, or else the step's number."""
CONSTANTS = 1
"""Where the step's numbers for this row start in the table of constants."""
REPEATS = 2
"""How often the step runs: never if the row does not need it, and once for each Euler step."""
NORMALS = 3
UNIFORMS = 4
SHARED = 5
"""How many rows of noise the step reads: normals, uniforms, and functions of those alone."""
