"""What the readers of a column raise. The table turns it into an error that names the line."""


class CellError(ValueError):
    """``cause`` continues a sentence that starts with the cell in this ``row``."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(row, cause)
        self.row = row
        self.cause = cause
