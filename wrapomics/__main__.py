"""``python -m wrapomics``."""

from .cli import _main_of_process

if __name__ == "__main__":
    _main_of_process()
