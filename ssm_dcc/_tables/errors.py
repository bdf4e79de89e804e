"""A fault in one cell, which the reader then locates in the file."""


class CellError(ValueError):
    """`position` counts the cells of the column."""

    def __init__(self, position: int, problem: str) -> None:
        super().__init__(problem)
        self.position = position
