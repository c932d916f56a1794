"""The error for a file whose content cannot be read."""


class FileContentError(ValueError):
    """A reader has found what is wrong with a file. The message says so in sentences, without the file's name."""


class SheetMismatchError(ValueError):
    """A sample sheet does not fit the data. Neither file is at fault by itself."""
